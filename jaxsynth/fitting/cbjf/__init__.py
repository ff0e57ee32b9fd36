"""Copula-based joint fitting (Jeong et al. 2016): give a table new margins, and keep its copula.

`targets` reads the new margins. `partitions` lays each over the old margin, which says how much of
each old level goes to each new one. `dense` applies that to a whole table. `splitting` applies it
to a list of records, for `resample` and `sparse`. `continuous` moves values by their ranks, and
splits no record. `empirical_copula` evaluates the copula that all of these keep.
"""
