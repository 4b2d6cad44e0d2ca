"""What a circuit's detection events can teach, before any are taken."""
