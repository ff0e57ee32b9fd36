"""The seam between the algorithms and NumPy, JAX or PyTorch; statuses, errors and results."""
