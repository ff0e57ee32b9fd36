"""Turn the bytes of a file into a grid of cells, or straight into a table.

`archives` unpacks the file first. Text then goes through `decoding`, `comments` and `cells`, and a
spreadsheet through `workbooks`. `surveys` reads Stata, SPSS and SAS.
"""
