"""From a control table, as an office lays it out, to counts by zone and category."""
