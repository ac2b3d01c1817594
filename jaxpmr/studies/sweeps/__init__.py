"""Functions run over named grids. Begin at ``sweep.py``."""
