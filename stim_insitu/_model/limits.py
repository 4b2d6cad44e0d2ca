"""The sizes past which a model is refused, before it is unrolled."""

from stim_insitu._base.errors import InputError

MAX_FAULTS = 20_000_000
MAX_DETECTORS = 2_000_000
MAX_OPERATIONS = 100_000_000
# An exclusive channel with this many independent faults has 2**12 - 1 pseudo-faults.
MAX_CHANNEL_RANK = 12

_SHORTEN = (
    "Lower the REPEAT count: fit fewer rounds, and apply the learned device to the longer circuit."
)
_RENUMBER = "Number the observables from 0 up."


def check_size(*, faults: int, detectors: int, observables: int, operations: int) -> None:
    """Refuses a model whose unrolled form would not fit in memory."""
    for what, found, limit in (
        ("faults", faults, MAX_FAULTS),
        ("detectors", detectors, MAX_DETECTORS),
        ("observables", observables, MAX_DETECTORS),
        ("operations", operations, MAX_OPERATIONS),
    ):
        if found > limit:
            remedy = _RENUMBER if what == "observables" else _SHORTEN
            raise InputError(
                f"The model is too large: unrolled, it has {found:,} {what}, and the limit is "
                f"{limit:,}. {remedy}"
            )
