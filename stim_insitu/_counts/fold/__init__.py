"""Counts summed over the periods of a long experiment."""
