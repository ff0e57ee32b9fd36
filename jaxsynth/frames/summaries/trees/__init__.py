"""Summaries by trees: from columns to the file, and from the file to rows."""
