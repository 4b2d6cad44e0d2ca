"""The default solver, which pools rates over kinds, sites and rounds."""
