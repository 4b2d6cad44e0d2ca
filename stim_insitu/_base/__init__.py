"""Errors, array types, files and compilation: what every other package needs."""
