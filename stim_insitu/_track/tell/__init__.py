"""What a tracker found, as tables and in words."""
