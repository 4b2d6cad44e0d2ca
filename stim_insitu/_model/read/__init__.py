"""A circuit's or a DEM's text, read into channels and faults."""
