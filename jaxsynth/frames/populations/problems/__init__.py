"""`prepare` and its `Problem`.

`prepare` reads a study, and `problem` is the pytree that it returns. Its methods run the `kernels`,
return the classes of `results`, and leave all that needs the host to `labels`.
"""
