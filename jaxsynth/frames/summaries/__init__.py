"""`summarize` and `simulate`: summaries of tables, and rows drawn from them."""
