"""Read, write, add up and sort arrays by index.

`indexing` reads and writes rows. `segments` adds up the rows that share an id, by `scatter` on JAX,
and `moments` does so accurately for very many rows. `compaction` finds the few rows that still need
work, `orders` sorts without comparing, `queues` draws without replacement, and `windows` fills a
large array piece by piece. `codes` gives each distinct row of several columns one number.
"""
