"""Labels and files in, arrays down, labelled results out.

Each job starts in the first module of its row, and passes through the others.

    reading    decoding, cells, layout, numerals, table
    synthesis  options, inputs, study, engines, run, assessment, rows, population
    study      sample, margins or spec, controls, geography, totals
    aligning   alignment_columns, alignment_groups
    summary    kinds, summary_columns, summary_dependence, summary_format, summary_rows
    output     csv_text
"""
