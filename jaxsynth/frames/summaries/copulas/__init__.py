"""Summaries by copulas: from columns to the file, and from the file to rows.

`margins` describes each column. Before it does, `reconcile` changes the few records that could be
counted by subtracting one published share from another. `gap_rules` finds the missing values that
another column explains. `dependence` then fits the copula.

`draw` turns uniform points into rows, and uses `matching` where some columns are given.
"""
