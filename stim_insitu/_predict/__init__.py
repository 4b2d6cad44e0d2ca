"""From learned noise to logical error rates."""
