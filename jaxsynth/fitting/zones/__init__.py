"""The solver behind `synthesize`: entropy weights for many nested zones, kept as multipliers.

`multipliers` has Newton's method, and the interior point method that it falls back on. Both need
the totals and the Hessian that some multipliers give. `nested` computes those for any incidence,
with `products` for a sparse one, and `halved` is a faster form for plain tables of counts.
"""
