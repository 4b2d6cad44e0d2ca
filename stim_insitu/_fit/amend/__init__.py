"""Acting on a check before a fit: leaving out outliers, and adding unmodelled errors."""
