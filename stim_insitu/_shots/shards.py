"""Cutting files of shots into pieces that the workers of a cluster read by themselves."""

from collections.abc import Sequence
from contextlib import closing
from itertools import chain
from typing import cast

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import InputError
from stim_insitu._shots.align import check_counts, total_if_known
from stim_insitu._shots.records import FileRecords, Piece
from stim_insitu._shots.shot_files import Shard, ShotFiles, Source
from stim_insitu._shots.stream import open_shots


def shards(source: Source, files: ShotFiles, *, shots_per_shard: int) -> list[Shard]:
    """Cuts files into pieces that `open_shots` accepts, and that hold each shot once, in order.

    Uncompressed b8 and ptb64 files are cut into ranges of about `shots_per_shard` shots; any other
    file is one piece. If observable flips or sweep bits have files of their own, the files whose
    size does not tell their number of shots are read here, to line the pieces up.
    """
    shots_per_shard = require_whole("shots_per_shard", shots_per_shard, 1)
    stream = open_shots(source, files)
    # A `ShotFiles` gives no arrays.
    shots, flips, sweeps = (
        cast(Sequence[FileRecords], column)
        for column in (stream._shots, stream._flips, stream._sweeps)
    )
    for records in chain(shots, flips, sweeps):
        if records.is_pipe:
            raise InputError(f"Workers cannot share {records.name}. Save the shots to a file.")
    counts = [_num_shots_if_cheap(records) for records in shots]
    if flips or sweeps:
        counts = list(stream.shots_per_file())
    total = total_if_known(counts)
    check_counts([shots], [total])
    result, first = [], 0

    def beside(column: Sequence[FileRecords], index: int, at: int, n: int | None) -> Piece | None:
        if len(column) > 1:
            return column[index].part(at, n, counts[index])
        return column[0].part(first + at, n, total) if column else None

    for index, (records, count) in enumerate(zip(shots, counts, strict=True)):
        for start, length in _cuts(records, count, shots_per_shard):
            result.append(
                Shard(
                    records.part(start, length, None),
                    beside(flips, index, start, length),
                    beside(sweeps, index, start, length),
                    files,
                )
            )
        first += count or 0
    return result


def _cuts(records: FileRecords, count: int | None, wanted: int) -> list[tuple[int, int | None]]:
    """The first shot and the length of each piece of a file of `count` shots, if that is known."""
    if count == 0:
        return []
    unit = records.seekable_unit
    if count is None or unit is None:
        return [(0, count)]
    size = (wanted + unit.shots - 1) // unit.shots * unit.shots
    return [(start, min(size, count - start)) for start in range(0, count, size)]


def _num_shots_if_cheap(records: FileRecords) -> int | None:
    """The shots of a file, of which only enough is read to tell an empty one."""
    if records.num_shots is not None:
        return records.num_shots
    with closing(records.rows()) as blocks:
        return None if any(map(len, blocks)) else 0
