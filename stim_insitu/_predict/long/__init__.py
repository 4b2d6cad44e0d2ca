"""Experiments too long to sample, whose logical error rate follows from two shorter ones."""
