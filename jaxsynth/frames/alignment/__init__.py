"""`align`: a table of individuals, brought to a table of targets."""
