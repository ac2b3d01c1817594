"""Two loops around the sampler, ``posterior`` and the rounds of ``select``, and what they return."""
