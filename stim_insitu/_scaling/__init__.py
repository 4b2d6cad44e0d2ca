"""Several memory experiments together: the error per round, Λ, its budget, and forecasts."""
