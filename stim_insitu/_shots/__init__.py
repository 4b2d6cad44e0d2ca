"""Readers of shots, from files, pipes and arrays."""
