"""Vine copulas, which are built from copulas of two variables.

`families` has each family's formulas, with Student's distribution in `student`. `pairs` adds the
rotations, and is the public `PairCopula`. `pair_fit` chooses and fits the family of one pair, by
`concordance` (Kendall's τ) and `maximise`. `walks` visits the edges of a vine in order, and `vine`
uses those walks to fit and to draw.
"""
