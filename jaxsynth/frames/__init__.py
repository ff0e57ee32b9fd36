"""Labels and files in, arrays down, labelled results out.

`populations` uses `controls`, and every package here uses `files`.
"""
