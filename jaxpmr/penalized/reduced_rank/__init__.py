"""Sparse reduced-rank regression of several responses on a vector: its fit and its path."""
