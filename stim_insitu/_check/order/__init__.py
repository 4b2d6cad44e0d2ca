"""Whether the bits of a shot, and the shots of a run, are in their true order."""
