"""Alignment of probabilities to targets, and draws of outcomes from them."""
