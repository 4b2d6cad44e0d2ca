"""Tuning for PyMatching, by the gaps between logical classes."""
