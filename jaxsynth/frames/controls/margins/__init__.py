"""Read a control table, in any layout, as counts by zone and category.

`read` is the entry point. It first calls `roles` to decide what each column is for: `tidying`
removes what is only presentation, `errors` reads the standard errors, and `keys` finds the columns
of labels. `long` then reads each column of labels, and `wide` reads the headers, which `matching`
matches to attributes. With no sample, `no_sample` reads the headers instead. All three use
`sorting` to tell categories from totals.

`vocabulary` looks up the sample's attributes and labels, and `names` splits a label into its parts.
For numeric bands, `spellings` parses a label, `bands` lays the bands end to end, and `banding`
finds their column in the sample. `advice` words the remedy when labels do not match.
"""
