"""Rebuild the papers' tables and figures, and our own studies: ``python -m paper_figures``."""
