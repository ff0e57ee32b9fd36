"""Many runs of one function, and the sensitivity of its results.

`run_ensemble` and `sobol_indices` each turn their task into a function of one index. `scenarios`
and `factors` prepare what that function looks up. `programs` traces it, and `batches` maps it over
all the indices, here or through `remote`. The results are stacked, or reduced by `moments`.

With an executor, `remote` runs in the caller and `worker` in each worker; `dask_cluster` adds what
is special to Dask. `processes` joins processes that were started by hand.
"""
