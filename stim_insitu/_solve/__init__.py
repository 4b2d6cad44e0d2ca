"""From counts to rates: the registry of solvers, and a folder for each family."""
