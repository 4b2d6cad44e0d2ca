"""Leakage in the text of a circuit."""
