"""Decoders by name, with their capabilities."""
