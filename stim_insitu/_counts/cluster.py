"""Counting shards of files on a Dask cluster.

A task is a pure function of its shard, and the client adds each task's counts once. So Dask may run
a task again when a worker dies, and no shot is lost or counted twice.
"""

import pkgutil
import re
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import stim

from stim_insitu._base.errors import InputError, collected_warnings, option, warn
from stim_insitu._base.progress import progress
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.counts import Counts
from stim_insitu._model.read.gauge import allowing_gauge, allows_gauge
from stim_insitu._shots.shards import shards
from stim_insitu._shots.shot_files import Shard, ShotFiles, Source, shot_layout
from stim_insitu._shots.stream import names_files, open_shots

# Several shards a thread even out the load. A small one costs more to schedule than to count, and
# a large one is much work to lose with its worker.
_SHARDS_PER_THREAD = 4
_FEWEST_SHOTS, _MOST_BYTES = 1 << 16, 1 << 28
_SAME_RELEASE = "Install the same release of stim-insitu on the scheduler and on every worker."


def count_on_cluster(
    counter: Counter, source: Source, files: Any, client: Any, bit_order: str = "forward"
) -> Counts:
    """The counts of the files, from the workers of a client or of a scheduler's address."""
    if names_files(files):
        files = ShotFiles(files)
    if not isinstance(files, ShotFiles):
        raise InputError(
            f"A cluster counts files, but the shots are of type {type(files).__name__}. Save "
            "them where the workers see them and pass the path, or leave the client out."
        )
    if bit_order != "forward":
        files = replace(files, bit_order=bit_order)
    with collected_warnings():  # Cutting the shards will say them.
        # A mistake in the files should not wait for the scheduler.
        shots = open_shots(source, files).num_shots
    with _connected(client) as connection, _failures_explained():
        _check_releases(connection)
        threads = sum(connection.nthreads().values())
        if not threads:
            warn("The cluster has no workers yet. Counting starts when one joins.")
        size = _shots_per_shard(source, files, max(threads, 1))
        pieces = shards(source, files, shots_per_shard=size)
        return _gather(connection, counter, _bare(source), pieces, shots)


@contextmanager
def _connected(client: Any) -> Iterator[Any]:
    """The caller's client, left open, or one of our own for the time of the block."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "Counting on a cluster needs Dask, which is not installed. Install this package with "
            f'its dask extra (pip install ".[dask]"), or '
            f"leave out {option('--scheduler', 'client')}."
        ) from None
    if isinstance(client, Client):
        if client.status != "running" or client.asynchronous:
            state = "asynchronous" if client.status == "running" else client.status
            raise InputError(f"The Dask client is {state}. Pass an open, synchronous one.")
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(
            f"The cluster is given as {client!r}, but must be a dask.distributed.Client or a "
            "scheduler's address, such as tcp://HOST:8786."
        )
    try:
        connection = Client(client, set_as_default=False)
    except OSError as error:
        raise InputError(
            f"The Dask scheduler at {client} does not answer ({error}). Check the address, and "
            "that `dask scheduler` runs there."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{client!r} is not a Dask scheduler's address ({error}). Write it as tcp://HOST:PORT."
        ) from None
    with connection:
        yield connection


@contextmanager
def _failures_explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker:
        raise InputError(
            "Workers died on one shard, so Dask gave it up. Their logs say why; the "
            f"usual causes are too little memory and a missing package. {_SAME_RELEASE}"
        ) from None
    except (CancelledError, OSError) as error:
        raise InputError(
            f"The Dask cluster was lost before it had counted the shots ({error}). Run again "
            "once it is back."
        ) from None
    except (ImportError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "deserializ" not in str(error):
            raise
        cause = str(error).split(".")[0] if isinstance(error, RuntimeError) else error
        raise InputError(f"The cluster cannot load the work ({cause}). {_SAME_RELEASE}") from None


def _check_releases(client: Any) -> None:
    """A worker that cannot unpickle a task shuts down, and the count would wait for it forever."""
    name = "stim_insitu:__version__"
    ours = pkgutil.resolve_name(name)
    for worker, theirs in client.run(pkgutil.resolve_name, name, on_error="return").items():
        # Any other exception is from a worker that is just leaving, which Dask will deal with.
        if isinstance(theirs, ImportError | str) and theirs != ours:
            found = theirs if isinstance(theirs, str) else "none"
            raise InputError(
                f"This is stim-insitu {ours}, but the worker at {worker} has {found}. "
                f"{_SAME_RELEASE}"
            )


def _shots_per_shard(source: Source, files: ShotFiles, threads: int) -> int:
    width = shot_layout(
        source, appended=files.appended_observables, measurements=files.measurements, in_file=True
    ).width
    size = sum(Path(path).stat().st_size for path in files.paths if path != "-")
    return max(_FEWEST_SHOTS, min(size // (_SHARDS_PER_THREAD * threads), _MOST_BYTES) // width)


def _bare(source: Source) -> Source:
    """What reading shots needs of a model. Stim's pickles round, which can make noise invalid."""
    if isinstance(source, stim.Circuit):
        return allowing_gauge(source.without_noise(), allows_gauge(source))
    count = source.num_observables
    last = f"logical_observable L{count - 1}" if count else ""
    return stim.DetectorErrorModel(f"detector D{source.num_detectors - 1}\n{last}")


def _gather(
    client: Any, counter: Counter, source: Source, pieces: list[Shard], shots: int | None
) -> Counts:
    from distributed import as_completed

    # Scattered data would die with its worker, whereas the scheduler can run a task again.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        job = client.submit(_Job, counter, source, shots, pure=False)
    firsts = [0, *accumulate(piece.shots.count or 0 for piece in pieces[:-1])]
    # Dask would answer pure tasks from memory, though the files may have changed since.
    waiting = set(client.map(_count_shard, pieces, firsts, job=job, pure=False))
    total = counter.empty()
    said: dict[str, str] = {}
    try:
        with progress("counting", total=len(pieces), unit="shards") as advance:
            for future in as_completed(waiting, loop=client.loop):
                counts, messages = future.result()
                total += counts
                # The shards of one file say the same thing, each with its own numbers.
                said |= {re.sub(r"(?<= )\d+(?= )", "", text): text for text in messages}
                waiting.remove(future)
                future.release()
                advance(1)
    finally:
        with suppress(Exception):  # A lost scheduler has nothing left to cancel.
            for future in (*waiting, job):
                future.release()
    for message in sorted(said.values()):
        warn(message)
    return total


class _Job:
    """What all shards share. It is sent once, and the workers pass it among themselves."""

    def __init__(self, counter: Counter, source: Source, shots: int | None) -> None:
        self.counter, self.source, self.shots = counter, source, shots


def _count_shard(shard: Shard, first: int, *, job: _Job) -> tuple[Counts, list[str]]:
    """Runs on a worker. Its warnings travel back with the counts, where the user sees them."""
    with collected_warnings() as messages:
        if not Path(shard.shots.path).exists():
            raise InputError(
                f"A worker cannot see {shard.shots.path}. Put the shots on a file system that "
                "every worker has under the same path."
            )
        batches = (batch.detection_events for batch in open_shots(job.source, shard).batches())
        return job.counter.count(batches, total=job.shots, first=first), messages
