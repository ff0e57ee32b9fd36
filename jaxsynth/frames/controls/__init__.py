"""From tables to controls: their categories, totals, zones and sample."""
