"""The commands that take shots in the order of time."""
