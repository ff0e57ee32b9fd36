"""What nearly every record keeps, and so every look-alike: steps, calendars and orders."""
