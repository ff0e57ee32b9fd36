"""`draw_outcomes`: from probabilities to outcomes, independently or with exact counts."""
