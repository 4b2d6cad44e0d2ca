"""Builders of codes, circuits and noise."""
