"""Fractional fits of weights and tables to targets."""
