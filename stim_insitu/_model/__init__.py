"""A circuit or a detector error model as channels, faults and syndrome classes."""
