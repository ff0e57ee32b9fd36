"""Rules that nearly every record keeps, and so every look-alike must.

`steps`, `calendars` and `orders` find the rules in a table, and `check` validates them in a file.
For a draw, `supports` lists the values that each column may take, and `apply` puts the rows in
order.
"""
