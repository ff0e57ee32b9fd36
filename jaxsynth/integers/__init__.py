"""Whole numbers of people from fractional weights, tables and margins."""
