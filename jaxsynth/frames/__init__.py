"""The functions on tables: they read files and frames, call array functions, and label the results.

`populations` uses `controls`, and every package here uses `files`.
"""
