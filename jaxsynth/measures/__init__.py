"""Statistics of tables and samples."""
