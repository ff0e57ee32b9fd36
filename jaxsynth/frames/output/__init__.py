"""Write results.

`locks` claims a folder for a run. `tables` writes data frames as CSV or Parquet into a scratch
folder, and `pieces` does so for long tables whose rows are copies of a few. `records` writes
`run.json`, and `folder` puts all the files in place together.
"""
