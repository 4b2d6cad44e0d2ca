"""Leakage and atom loss: a hidden chain for each qubit, beside the Pauli channels."""
