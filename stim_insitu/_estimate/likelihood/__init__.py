"""The likelihood of shots on small windows of detectors."""
