"""Penalised fits: ``fit``, ``path`` and the functional core. Begin at ``problem.py``."""
