"""Random numbers that are the same on NumPy, JAX and PyTorch.

`random` has the keys and the distributions. Its bits come from the cipher in `threefry`, which does
its unsigned arithmetic through `words`.
"""
