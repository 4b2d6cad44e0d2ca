"""Shots reduced to additive counts: what to count, the kernels, the file and the cluster."""
