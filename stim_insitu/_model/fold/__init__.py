"""A long experiment as a short model: the same source with repeated periods cut out."""
