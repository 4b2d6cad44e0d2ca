"""The counts of the latest shots, for a fit that forgets the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError
from stim_insitu._counts.counting import Counter, event_batches
from stim_insitu._counts.counts import Counts
from stim_insitu._shots.batches import ShotStream
from stim_insitu._track.record.cutter import Cutter
from stim_insitu._track.settings import SETTINGS


def require_forget_after(value: object, name: str = "forget_after") -> None:
    """Refuses what is neither None, `auto` nor a number of shots."""
    if isinstance(value, str) and value != "auto":
        raise InputError(f"{name} is {value!r}, but must be 'auto' or a whole number of shots.")
    if value is not None and not isinstance(value, str):
        require_whole(name, value, 1)


@dataclass(frozen=True, eq=False)
class Recent:
    """The fewest pieces, the oldest first, that hold the last `window` shots."""

    window: int
    pieces: tuple[Counts, ...] = ()

    @property
    def _piece_shots(self) -> int:
        return -(-self.window // SETTINGS.window_pieces)

    def _cuts(self, shots: int) -> Iterator[int]:
        """The sizes of the pieces in which to count so many more shots."""
        size = self._piece_shots
        room = size - self.pieces[-1].shots if self.pieces else 0
        while shots:
            yield (cut := min(room if room > 0 else size, shots))
            shots, room = shots - cut, 0

    def with_shots(
        self, counter: Counter, stream: ShotStream, discards: Bytes | None, threads: int
    ) -> "Recent":
        """`discards` are the bit-packed detectors of which one leaves a shot out."""
        recent, total = self, sum(stream.shots_per_file())
        shots = Cutter(event_batches(stream, "counting"))
        for cut in self._cuts(total):
            batches = shots.take(cut)
            if discards is not None:
                batches = (each[~(each & discards).any(axis=1)] for each in batches)
            counts = counter.count(filter(len, batches), threads=threads)
            recent = recent.with_counts(counts)
        shots.finish()
        return recent

    def with_counts(self, counts: Counts) -> "Recent":
        pieces = [*self.pieces, counts]
        if self.pieces and self.pieces[-1].shots < self._piece_shots:
            pieces[-2:] = [pieces[-2] + counts]
        while sum(piece.shots for piece in pieces[1:]) >= self.window:
            del pieces[0]
        return replace(self, pieces=tuple(pieces))
