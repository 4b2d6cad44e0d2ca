"""Tracking the files of a folder as they arrive."""
