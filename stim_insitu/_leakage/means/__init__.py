"""The exact log means of parities under leakage, and their derivatives."""
