"""The plots, one module for each subject."""
