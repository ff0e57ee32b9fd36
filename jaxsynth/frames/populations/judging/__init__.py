"""Judge a run, and say what its caller must know.

`outcomes` sets each member's totals beside the targets, and `assessment` gathers them into
warnings. For those, `explanation` says why a zone missed, `scaled_tables` says where the tables
disagreed, and `drift` finds where the population has strayed from the sample.
"""
