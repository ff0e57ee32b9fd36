"""`synthesize`: from its options to the rows that it writes.

`options` are checked, `inputs` opens the tables, `study` matches them, and `designing` makes the
engine's arrays. A `run` draws them on one of the `engines`, into memory or `checkpoints`, near any
`earlier` population. `judging` assesses the draws, `numbering` and `rows` make tables of them, and
`provenance` records what they depend on. The caller gets a `population`, which makes `estimates`
for `places`, and a `validation`. `costs` foresees a run's time, and `problems` is the other way to
use a study.
"""
