"""Learn the Pauli noise of a Stim circuit from its detection events."""
