"""The stage around every solver that leaves out dead and post-selected detectors."""
