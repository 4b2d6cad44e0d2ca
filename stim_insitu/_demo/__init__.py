"""The demonstration that needs no files."""
