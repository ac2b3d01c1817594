"""A sheet of cells, and what a cell or a header means: a number, a time, a key, a unit."""
