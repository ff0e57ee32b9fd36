"""The function `prepare`, and the `Problem` that it returns.

`prepare` reads a study into the pytree of `problem`. That pytree's methods run the compiled
`kernels` and return the classes of `results`. `labels` does all that must run on the host.
"""
