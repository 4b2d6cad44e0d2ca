"""How large a circuit may be. A short loop or definition can stand for any number of gates."""

from stim_insitu._base.errors import InputError

# Enough for a transpiled surface code of distance 25 with 100 rounds.
MOST_OPERATIONS = 2_000_000
# A tableau of this many qubits, which raw measurements need, takes 5 GB.
MOST_QUBITS = 100_000


def require_few_operations(count: int) -> None:
    """Refuses a circuit by the size that it would have once unrolled."""
    if count > MOST_OPERATIONS:
        raise InputError(
            f"Unrolled, the circuit has more than {MOST_OPERATIONS:,} operations, the most that "
            "are converted. Use fewer rounds, or write it as a Stim circuit with REPEAT."
        )
