"""Choosing the rank and the regularisation strength of a reduced-rank regression."""
