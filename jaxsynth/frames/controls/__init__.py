"""Turn a sample and its control tables into controls, with a target for each zone.

`sample` reads the records and their weights, with `replicates`, `recode` and `ordinal` for its
options. With no sample, `cross_product` makes one. The controls come either from `margins`, which
reads control tables, or from `specs`, which evaluates expressions. Both use `zones`, and both end
as the `ControlSet` of `sets`.

`parents` then drops the zones that are sums of others, which `sums` finds. `geography` lines up the
zones and nests their levels. `shares` turns shares into counts, `unlisted` sets the targets of
records that a table has no category for, and `totals` settles each zone's population. Last,
`agreement` compares the tables with each other, `checks` compares them with the sample, and
`zone_checks` looks for rows that were read as zones but are something else, such as totals.
"""
