"""From a table to coded columns: their types, labels, gaps and weights."""
