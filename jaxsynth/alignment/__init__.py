"""Alignment of probabilities to targets, and draws of outcomes from them.

`logit_scale` reads its arguments by `inputs` into the `people` to align, and calls the kernel in
`scaling`. That pools any `free` outcomes, and has the `solver` take `steps` on the shifts; `reach`
proves a target impossible. `multiplicative_scale` is the older method. `draws` turns probabilities
into outcomes, and `add_individuals` adds births and migrants.
"""
