"""Judge a run, and say what its caller must know.

`outcomes` sets each member's totals beside the targets, and `assessment` adds them up into
warnings. `explanation` says why a zone missed, `scaled_tables` where the tables disagreed, and
`drift` where the population has strayed from the sample.
"""
