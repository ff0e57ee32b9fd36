"""Low-discrepancy sequences."""
