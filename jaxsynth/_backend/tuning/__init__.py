"""Tricks for one compiler, library or operating system. None changes what is computed.

`large_kernels` has XLA compile sooner on a CPU, `huge_pages` asks Linux for large pages for a large
result, and `blas` keeps small products on one thread. The table in `docs/development.md` says how
much time each saves.
"""
