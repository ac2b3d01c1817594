"""From a user's arrays to a fitted model: checks, standardisation, ``fit``, ``path``, results."""
