"""The commands that simulate a device."""
