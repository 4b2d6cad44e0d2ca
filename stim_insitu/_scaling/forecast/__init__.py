"""Codes that were not run: the device on a larger circuit, or Λ carried on."""
