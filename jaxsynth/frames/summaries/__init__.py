"""`summarize` and `simulate`: summaries of tables, and rows drawn from them.

`summarize` reads a table into coded `columns`, finds the `rules` that its records keep, and
describes it by `trees` or by `copulas`. The result is a `summary`, whose file is written and
checked by `format`, with the help of `fields`.

`simulate` reads the columns that are `given`. `rows` then draws the others a chunk at a time, from
`trees` or `copulas`, and applies the `rules`.
"""
