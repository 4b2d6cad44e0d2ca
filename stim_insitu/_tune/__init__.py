"""From a fit to the prior that serves one decoder best."""
