"""Adapters for Sinter: decoders, tasks and rows of statistics."""
