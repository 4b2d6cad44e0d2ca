"""The estimator for logical error rates that are too low to sample directly."""
