"""The tests on a folded model, whose repeated detectors are summed over their copies."""
