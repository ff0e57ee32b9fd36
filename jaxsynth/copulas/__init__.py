"""Models of a table's margins and dependence, from which look-alike rows are drawn."""
