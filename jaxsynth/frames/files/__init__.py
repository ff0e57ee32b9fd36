"""From bytes to a `Table`, and back."""
