"""The engine: a design in, and whole records for each zone and member out. It has arrays only.

A design is cut into blocks by `layout`, fitted by `weights` and rounded by `counts`. Those are pure
functions, and two drivers call them: `traced` for `Problem`, and `streamed` for `synthesize`.
"""
