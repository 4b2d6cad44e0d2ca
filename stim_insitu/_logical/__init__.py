"""From learned noise to logical error rates and decoders."""
