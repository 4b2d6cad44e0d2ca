"""The plots and the page of `scaling`."""
