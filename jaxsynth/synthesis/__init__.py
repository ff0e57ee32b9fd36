"""The engine, which turns a design into whole records for each zone and member, using only arrays.

A design is cut into blocks by `layout`, fitted by `weights` and rounded by `counts`. Those are pure
functions, and two drivers call them: `traced` for `Problem`, and `streamed` for `synthesize`.
"""
