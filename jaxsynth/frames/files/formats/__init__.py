"""From the bytes of a file to a grid of cells, or straight to a table.

`archives` unpacks it. Text goes through `decoding`, `comments` and `cells`, and a spreadsheet
through `workbooks`. `surveys` reads Stata, SPSS and SAS.
"""
