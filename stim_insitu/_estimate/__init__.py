"""What every solver takes and returns."""
