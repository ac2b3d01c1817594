"""The compiled programs behind ``fit`` and ``path``. They see only arrays, in plain ``jax.numpy``."""
