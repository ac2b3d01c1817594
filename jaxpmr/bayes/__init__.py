"""The Bayesian model: the sampler, the loops that run it, checks of its fit, and ``Posterior``."""
