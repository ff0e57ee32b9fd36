"""The engine's solver: entropy weights for many nested zones, kept only as their multipliers.

`multipliers` has Newton's method, and the interior point method that it falls back on. They see the
incidence through `nested`, whose sparse Hessians come from `products`, or through `halved`.
"""
