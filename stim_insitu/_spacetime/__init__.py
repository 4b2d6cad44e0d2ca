"""The spacetime code of a circuit: its checks, logicals and gauge."""
