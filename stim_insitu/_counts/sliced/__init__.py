"""One pass over the shots: from batches to bit-sliced blocks to sums."""
