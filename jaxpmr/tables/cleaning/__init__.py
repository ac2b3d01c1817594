"""A clean sheet: without titles, totals, filtered lines, bad readings and counters."""
