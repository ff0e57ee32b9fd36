"""The backend: all that NumPy, JAX and PyTorch spell differently, and what every function shares.

`arrays` finds the caller's library. `control` gives compilation, loops and branches, `platforms`
the sizes that suit a CPU or a GPU, and `batches` the blocks of a batch. `ops`, `special`, `linalg`,
`sparse` and `gram` add to the array API, and `implicit` differentiates a solver. `errors` has the
statuses and the exceptions, and `machine` the cores and the memory. Each folder describes itself.
"""
