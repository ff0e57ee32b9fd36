"""Read a file or a data frame into a `Table`.

`read_table` is the entry point. It calls `formats` to turn bytes into a grid of cells, and then
`pages` to find the table in that grid. `table` holds the result, and gives its columns as numbers
(`numerals`) or as labels (`labels`). `total_rows` finds the rows and columns that are totals.

At every step, `assumptions` records what was guessed and `limits` refuses what is too large.
`csv_text` turns cells back into text. `long_columns` works on long Arrow columns without copying
them, and `compatibility` hides the differences between releases of Arrow and pandas.
"""
