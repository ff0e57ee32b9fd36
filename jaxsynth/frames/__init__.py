"""Labels and files in, arrays down, labelled results out."""
