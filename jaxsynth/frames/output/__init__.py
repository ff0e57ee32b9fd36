"""Write results.

`locks` claims a folder for a run. `tables` writes CSV and Parquet into a scratch folder, `records`
writes `run.json`, and `folder` puts them all in place together.
"""
