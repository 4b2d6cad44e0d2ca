"""From a fit to the DEM that a decoder gets."""
