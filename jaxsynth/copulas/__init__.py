"""Models of a table's margins and dependence, from which look-alike rows are drawn.

Everything here works on the arrays of any backend. A fit first ranks the data (`ranks`), and keeps
each column's own distribution (`margins`). It then measures the dependence by one of the models:
`independent`, `gaussian`, `pca`, `outcome`, or the package `vines`. Where values are tied,
`correlation` and `latent` recover the normal variables behind them.

A draw goes the other way. `draws` makes uniform points, the model makes them dependent, and
`margins` turns them into values.
"""
