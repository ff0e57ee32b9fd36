"""The engine: a design in, whole records for each zone and member out. Arrays only."""
