"""The Markov chain, in plain ``jax.numpy``. Begin at ``chain.py``, which has ``init`` and ``step``."""
