"""Round fractional weights to whole counts.

`rounding` goes up the levels of a `task`. At each, `allocation` shares out the counts at random,
`mending` chooses which zones go next, and `searches` swaps records in those. `quotas` divides
shared targets and caps among the blocks beforehand. `earlier` and `shifting` keep the counts near
an earlier population, and `polish` gives what still misses to an integer program.
"""
