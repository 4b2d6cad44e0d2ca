"""The sizes past which a model is refused, before it is unrolled."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from stim_insitu._base.errors import InputError, option

# Peak memory for each fault: of a whole fit, and of a model that is only read.
FIT_BYTES_PER_FAULT = 1300
MODEL_BYTES_PER_FAULT = 250
# What the text of a DEM adds to those, for each line.
BYTES_PER_LINE = 600
# What a model keeps for each detector and observable, folded or not.
BYTES_PER_DETECTOR = 200
MAX_OBSERVABLES = 2_000_000
# What leakage keeps for each index up to a circuit's highest qubit. A fit alone keeps far less.
BYTES_PER_QUBIT = 1600
# What the search for a period, or Stim's analysis, keeps for each instruction or target.
BYTES_PER_OPERATION = 100
# An exclusive channel with this many independent faults has 2**12 - 1 pseudo-faults.
MAX_CHANNEL_RANK = 12

# Where the system does not tell its memory: enough for a fit of 20 million faults.
_ASSUMED_MEMORY = 26 * 10**9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def machine_memory() -> int:
    """The bytes of memory that this process may use, swap included."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No such limit, or "max".
            memory = min(memory, int(Path(path).read_text(encoding="ascii")))
    with suppress(OSError, ValueError, IndexError):
        words = Path("/proc/meminfo").read_text(encoding="ascii").split("SwapTotal:")[1].split()
        memory += 1024 * int(words[0])
    with suppress(ImportError):  # Windows has no `ulimit -v`.
        import resource

        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        memory = memory if allowed == resource.RLIM_INFINITY else min(memory, allowed)
    return memory


def check_size(
    *,
    faults: int = 0,
    detectors: int = 0,
    observables: int = 0,
    operations: int = 0,
    qubits: int = 0,
    bytes_per_fault: int = MODEL_BYTES_PER_FAULT,
    remedy: str | None = None,
) -> None:
    """Refuses a model whose unrolled form would not fit in the machine's memory."""
    if observables > MAX_OBSERVABLES:
        raise _too_large(observables, "observables", MAX_OBSERVABLES, "Number them from 0 up.")
    memory = machine_memory()
    for what, found, each in (
        ("faults", faults, bytes_per_fault),
        ("detectors", detectors, BYTES_PER_DETECTOR),
        ("operations", operations, BYTES_PER_OPERATION),
        ("qubits", qubits, BYTES_PER_QUBIT),
    ):
        if found * each > memory:
            need = f"It would take about {_gib(found * each)} of memory, of {_gib(memory)} here."
            raise _too_large(found, what, memory // each, f"{need} {remedy or _remedy(what)}")


def check_tableau(qubits: int) -> None:
    """Refuses a circuit whose tableau, of 4 n² bits, would not fit. Stim would crash."""
    most = math.isqrt(2 * machine_memory())
    if qubits > most:
        need = f"Raw measurements would take a tableau of {_gib(qubits**2 // 2)}."
        raise _too_large(qubits, "qubits", most, f"{need} {_remedy('qubits')}")


def _remedy(what: str) -> str:
    if what == "qubits":
        return "Every index below the highest counts, so number the qubits from 0 up."
    shorten = "fit fewer rounds, and apply the learned device to the longer circuit."
    if what != "faults":
        return f"Lower the REPEAT count: {shorten}"
    fold = option("--fold on", 'fold="on"')
    return f"If its rounds repeat, fit it folded ({fold}). Or lower the REPEAT count: {shorten}"


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"


def _too_large(found: int, what: str, limit: int, advice: str) -> InputError:
    return InputError(
        f"The model is too large: unrolled, it has {found:,} {what}, and the limit is "
        f"{limit:,}. {advice}"
    )
