"""Folding a detector error model, and writing one with loops."""
