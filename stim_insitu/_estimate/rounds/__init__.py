"""How the rounds of a folded experiment differ from each other."""
