"""From any shots argument to counts."""

from collections.abc import Mapping

from stim_insitu._base.arguments import require_threads
from stim_insitu._base.errors import InputError, option
from stim_insitu._counts.counting import Counter, event_batches
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.batches import ShotStream
from stim_insitu._shots.stream import open_shots


def count_shots(
    plan: Plan,
    shots: Shots | Counts,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    windows: bool = False,
    patterns: Mapping[str, Windows] | None = None,
    replay: bool = False,
    threads: int = 1,
    client: object = None,
) -> tuple[Counts, ShotStream | None]:
    """The counts of some shots, and the opened shots, which are None if they were not read here.

    Args:
        shots: As `open_shots` takes them, or counts, which are checked against the plan.
        windows: Also count the windows. Counts that lack them are refused.
        patterns: The windows whose patterns to count, in place of the plan's default ones.
        replay: The opened shots will be read again.
        client: A Dask client or a scheduler's address, whose workers count the files.
    """
    require_threads(threads)
    if isinstance(shots, Counts):
        plan.require_same_model(shots)
        if windows and not len(shots.window_odd):
            raise InputError(
                f"The likelihood solver needs windows, and there are none in {shots.name}. Count "
                f"the shots again with {option('--windows', 'windows=True')}, or use another "
                "solver."
            )
        return shots, None
    counter, source = Counter.of(plan, windows=windows, patterns=patterns), plan.model.source
    if client is not None:
        from stim_insitu._counts.cluster import count_on_cluster

        if measurements or sweep_bits is not None:
            raise InputError("On a cluster, give measurements and sweep bits through ShotFiles.")
        return count_on_cluster(counter, source, shots, client), None
    stream = open_shots(
        source,
        shots,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        replay=replay,
    )
    return counter.count(event_batches(stream, "counting"), threads=threads), stream
