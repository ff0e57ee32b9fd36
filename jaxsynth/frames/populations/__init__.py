"""The function `synthesize`, from its options to the rows that it writes.

`synthesize` is the entry point. `options` checks the arguments, `inputs` opens the tables, `study`
matches them to the sample, and `designing` turns the result into the engine's arrays.

`run` then draws the members with the engine that `engines` chooses, into memory or into
`checkpoints` on disk. `earlier` and `earlier_folder` read a previous population whose households
are to be kept. `judging` assesses the draws, `numbering` gives the households their ids, `rows`
makes the output tables, and `provenance` records what they depend on. `writing` puts them all in a
folder.

The caller gets a `Population` (`population`), whose methods use `estimates`, `places` and
`validation`. `costs` forecasts a run's time and memory. `problems` offers the same study as a
pytree, for use inside `jit`.
"""
