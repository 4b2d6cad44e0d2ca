"""The linearised model, and the solution of its equations."""
