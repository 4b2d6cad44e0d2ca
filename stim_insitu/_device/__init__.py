"""Learned noise apart from any one circuit."""
