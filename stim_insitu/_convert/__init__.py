"""Circuits of Qiskit and Cirq as Stim circuits. The libraries are imported only when used."""
