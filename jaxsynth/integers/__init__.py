"""Whole numbers of people from fractional weights, tables and margins.

`round_weights` and `round_table` first round at random, by `sequential` or `cycles`, and then mend
the errors by `swaps` among `records`. Both return the result in `rounding`. `qiws` fills tables
from margins alone through `urns`, and `sampled_tables` judges them. `apportion` divides a total by
shares, and `tabulate` goes between records and counts.
"""
