"""Leakage in a fit: its rows of moments, the test for it, and its estimate."""
