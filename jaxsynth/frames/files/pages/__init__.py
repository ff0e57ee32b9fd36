"""Find the table in a grid of cells.

`layout` takes the grid as a `page`, has `headers` and `footnotes` cut off what lies above and below
the data, and `plain_text` turns the rest into a `Table`.
"""
