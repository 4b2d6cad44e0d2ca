"""Commands on several memory experiments."""
