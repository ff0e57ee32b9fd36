"""Find the table in a grid of cells.

`layout` wraps the grid in a `Page` (`page`), and calls `footnotes` and then `headers` to cut off
what lies below and above the data. `plain_text` turns the rest into a `Table`.
"""
