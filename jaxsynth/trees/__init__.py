"""Array functions that draw rows from the trees of a summary, which `tree_building` makes.

`sample_trees` draws each column from the leaf that the earlier columns lead to. `orders` then mends
the rows in which one column wrongly exceeds another, using only the values that `support` allows.
"""
