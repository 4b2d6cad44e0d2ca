"""The search for correlated detectors that no syndrome class explains."""
