"""The spike-and-slab Gibbs sampler. Begin at ``chain.py``, which has ``init`` and ``step``."""
