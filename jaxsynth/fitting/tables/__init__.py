"""Tables fitted to margins."""
