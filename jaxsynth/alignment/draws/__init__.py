"""From probabilities to outcomes, independently or with exact counts.

`draw_outcomes` and `draw_event` read their `arguments` into flat `problems`. `layout` lines
everyone up as a `flat_population`, each with their own `random_numbers`. `exact` sets the `quotas`
and calls one of the `methods`, and `failures` explains a draw that went wrong. `likelihood_ratios`
carries derivatives through it.
"""
