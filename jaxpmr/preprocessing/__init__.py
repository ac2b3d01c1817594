"""Input validation and standardisation: what a user passes becomes ``Samples``, and then ``Data``."""
