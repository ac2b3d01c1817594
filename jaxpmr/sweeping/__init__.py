"""Functions run over named grids."""
