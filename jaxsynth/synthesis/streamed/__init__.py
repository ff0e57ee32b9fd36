"""Run a design one block at a time, for `synthesize`, so that memory grows only with a block.

`schedule` hands the blocks to threads or to an executor. `reweighting` fits and rounds each, and
`sharing` divides each kind's count among its records. `from_margins` and `ordinal` vary those steps
for a run with no sample, and for CBJF.
"""
