"""Choosing the rank, the strength and the support, and saying how sure the choice is."""
