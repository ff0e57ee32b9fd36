"""The choices that functions and flags share, each with the words that `--help` has for it."""

FORMATS = {"csv": "text", "parquet": "smaller, and faster to write"}
BACKENDS = {
    "auto": "JAX once there is enough work to repay compiling",
    "jax": "always compile, and use a GPU if there is one",
    "numpy": "never compile",
}
FITS = {
    "entropy": "weights as near as possible to the sample's own",
    "cbjf": "also move the --ordinal attributes to their totals, keeping their ranks",
}
VARIATIONS = {
    "rounding": "only how weights become whole people",
    "bootstrap": "the sample too, which shows the survey's error",
}
MISSES = {
    "least": "the least absolute error",
    "proportional": "scale the tables to their zones, and spread what is left",
}
UNANSWERED = {"drop": "it is not used", "keep": "it keeps a weight"}
INTERVALS = {"truth": "for the zone's true value", "members": "the members' quantiles"}
STATISTICS = {"mean": "or each label's share", "total": "or each label's count"}
DRAWS = {
    "pivotal": "everyone keeps their aligned chance",
    "sidewalk": "the same for two outcomes, as in JAS-mine",
    "sort": "fastest, and best for comparing two runs",
}
MODELS = {
    "gaussian": "a copula that keeps rank correlations",
    "vine": "a copula that keeps their shapes too",
    "pca": "independent principal components",
    "independent": "no dependence",
    "trees": "most like a real survey, and keeps rules between columns",
}


class _Default(str):
    """A default that can be told from the same word given on purpose."""


DEFAULT_MODEL = _Default("gaussian")
