"""The ways to draw outcomes, each on a `FlatPopulation`.

`race` draws independently. The method `pivotal` lines people up by `shuffle`, lets them trade
probability, and settles the last few by `cycles`. The method `sort` gives out the best scores: for
two outcomes by `sort_two` and `threshold`, and for more by `annealing` and then `chains`.
`sidewalk` is systematic sampling.
"""
