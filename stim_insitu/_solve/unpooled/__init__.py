"""The solvers that fit each syndrome class by itself."""
