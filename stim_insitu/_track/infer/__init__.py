"""The state-space model of the rates, and the search for sudden changes."""
