"""From a file or a data frame to a `Table`.

`read_table` has `formats` turn bytes into cells, and `pages` find the `table` among them. Its
columns are read as `numerals` or `labels`, and `total_rows` finds the totals. Every guess is kept
in `assumptions`, and `limits` refuses what is too large. `csv_text` turns cells back into text.
`long_columns` and `compatibility` deal with Arrow and pandas.
"""
