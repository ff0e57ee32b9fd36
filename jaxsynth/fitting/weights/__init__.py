"""Weights of records fitted to controls."""
