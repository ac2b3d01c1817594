"""Each case beside its peer, on the same data and cores, in float64: ``python -m benchmarks``."""
