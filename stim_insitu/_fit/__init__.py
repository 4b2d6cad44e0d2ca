"""The public jobs that learn noise from shots."""
