"""Rates written back into a circuit or a DEM."""
