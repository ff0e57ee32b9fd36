"""`synthesize`: from its options to a study, a run and the rows that it writes."""
