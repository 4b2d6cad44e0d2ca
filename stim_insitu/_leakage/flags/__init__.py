"""What the flags of lost or leaked qubits say: of the rates, and of one shot."""
