"""From a table to coded columns: their types, labels, gaps and weights.

`records` chooses the columns, and leaves out `identifiers`. `encode` gives each one of the types in
`column_types`. It reads text by `spelt`, and dates or times such as 19840317 by `patterned`, which
tries the `patterns`. `labels` and `amounts` then settle which values a summary may publish.
"""
