"""The one exception type and the one warning type."""

import warnings


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class InsituWarning(UserWarning):
    """A result was produced, but there is a reason not to take it at face value."""


def warn(message: str) -> None:
    """Issues an `InsituWarning`."""
    warnings.warn(message, InsituWarning, stacklevel=3)
