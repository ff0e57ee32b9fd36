"""From a table to coded columns: their types, labels, gaps and weights.

`records` chooses the columns, and leaves out `identifiers`. `encode` gives each one of the types in
`column_types`. `text` reads the numbers and dates that are written as text. `find_pattern` tries
the `patterns` on dates and times such as 19840317. `labels` and `amounts` then settle which values
a summary may publish.
"""
