"""Each command's flags and help. Nothing here imports JAX or pandas, so it answers at once."""
