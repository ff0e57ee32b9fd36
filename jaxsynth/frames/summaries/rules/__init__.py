"""Rules that nearly every record keeps, and so every look-alike must.

`steps` (multiples of 100), `calendars` (weekdays only) and `orders` (start before end) find the
rules in a table, and `check` validates them in a file. For a draw, `supports` lists the values that
each column may take, and `apply` mends the rows that break an order.
"""
