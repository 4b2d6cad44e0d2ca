"""Results of Qiskit and Cirq as shots. Reading them needs neither library."""
