"""The penalised calls, ``fit`` and ``path``, and their results."""
