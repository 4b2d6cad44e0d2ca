"""Additive counts: all that a fit needs to know of its shots."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stim_insitu._base.arrays import Ints
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.files import PathLike, input_name, read_bytes, write_outputs
from stim_insitu._counts.fold.folding import Folding, fold_option
from stim_insitu._counts.patterns import Patterns
from stim_insitu._model.fold.period import Period

# A set is read once in every shot and copy, and its count is a signed 64-bit integer.
MOST_READINGS = 2**63 - 1
_ARRAYS = ("odd", "fired", "events", "window_odd", "end_odd")


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """What `count` keeps of some shots. Counts of one model add with `+`.

    The types of `patterns`, `folding` and `period` may change between releases. The file does not.

    Attributes:
        fingerprint: Names the model's classes. Its probabilities and tags do not matter.
        shots: The number of shots.
        odd: For every subset of every class, the shots in which an odd number of it fired. In
            folded counts, the sets of the repeating body stand once, summed over its copies.
        fired: For every detector, the shots in which it fired.
        events: `events[k]` shots had `k` detection events. All zero in expected counts.
        window_odd: Like `odd`, for the windows of the `likelihood` solver. Empty unless asked for.
        name: What messages call these counts.
        patterns: The pattern counts of families of windows, by name. Each says in how many of the
            shots it was counted.
        folding: Where the body lies in `odd`. None unless the counts are folded.
        end_odd: The body's part of `odd` for each of its first and last few copies by itself.
    """

    fingerprint: str
    shots: int
    odd: Ints
    fired: Ints
    events: Ints
    window_odd: Ints
    name: str = "the counts"
    patterns: Mapping[str, Patterns] = field(default_factory=dict)
    folding: Folding | None = None
    end_odd: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    def __repr__(self) -> str:
        folded = "" if self.period is None else f", folded {self.period.copies} times"
        return f"<stim_insitu.Counts of {self.shots} shots, model {self.fingerprint[:8]}{folded}>"

    def __eq__(self, other: object) -> bool:
        """Patterns are extras, and are compared only where both count the same ones."""
        return (
            isinstance(other, Counts)
            and (self.fingerprint, self.shots) == (other.fingerprint, other.shots)
            and self.folding == other.folding
            and all(np.array_equal(getattr(self, key), getattr(other, key)) for key in _ARRAYS)
            and all(
                ours == theirs
                for name, ours in self.patterns.items()
                if (theirs := other.patterns.get(name))
                and (ours.windows, ours.shots) == (theirs.windows, theirs.shots)
            )
        )

    @property
    def period(self) -> Period | None:
        """The detectors over whose repeats the counts are summed, or None if they are unrolled."""
        return None if self.folding is None else self.folding.period

    @property
    def is_sampled(self) -> bool:
        """Whether all of these counts come from shots, and none from `expected_counts`."""
        return bool(self.events.sum() == self.shots)

    @property
    def unrolled_sets(self) -> int:
        """The length that `odd` has, or would have if it were not folded."""
        return len(self.odd) + (0 if self.folding is None else self.folding.cut_sets)

    @property
    def most_readings(self) -> int:
        """The largest value that any count could have: the shots times the most copies."""
        copies = [int(each.windows.copies.max(initial=1)) for each in self.patterns.values()]
        return self.shots * max([1 if self.period is None else int(self.period.copies), *copies])

    def __add__(self, other: "Counts") -> "Counts":
        """The counts of both sets of shots. A warning says what only one of them has."""
        if not isinstance(other, Counts):
            return NotImplemented
        other.require(self.fingerprint, self.unrolled_sets, of=self.name)
        if self.folding != other.folding:
            ours, theirs = _folded_alike(self, other)
            return ours + theirs
        if self.most_readings + other.most_readings > MOST_READINGS:
            raise InputError(
                f"The sum of {self.name} and {other.name} would not fit in 64 bits. Make expected "
                "counts for fewer shots."
            )
        poorer = other if len(other.window_odd) < len(self.window_odd) else self
        both = len(self.window_odd) == len(other.window_odd)
        if not both:
            warn(
                f"There are no windows in {poorer.name}, so the sum has none, and the likelihood "
                "solver cannot fit it. To keep them, count every part with "
                f"{option('--windows', 'windows=True')}."
            )
        return Counts(
            self.fingerprint,
            self.shots + other.shots,
            self.odd + other.odd,
            self.fired + other.fired,
            self.events + other.events,
            self.window_odd + other.window_odd if both else self.window_odd[:0],
            poorer.name,
            _summed_patterns(self, other),
            self.folding,
            self.end_odd + other.end_odd,
        )

    def __radd__(self, other: int) -> "Counts":
        """Lets `sum` add up counts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def require(self, fingerprint: str, size: int, *, of: str) -> None:
        """Refuses counts that were made for another model, which has `size` sets when unrolled."""
        if self.fingerprint != fingerprint or self.unrolled_sets != size:
            raise InputError(
                f"The shots in {self.name} were counted for another circuit: their fingerprint is "
                f"{self.fingerprint}, but that of {of} is {fingerprint}. Count the shots again "
                "with the circuit that you fit; only its probabilities and tags may differ."
            )

    def folded_as(self, folding: Folding | None, *, like: str) -> "Counts":
        """The same shots' counts in the folding of the same model that messages call `like`."""
        if folding == self.folding:
            return self
        if folding is None or not folding.follows_from(self.folding):
            raise InputError(
                f"The rounds are {_state(self.folding)} in {self.name}, but "
                f"{_state(folding)} in {like}, and a sum over rounds cannot be "
                "taken apart. Count all the shots with one circuit or DEM and the same "
                f"{option('--fold', '`fold`')}."
            )
        if self.shots * folding.period.copies > MOST_READINGS:
            raise InputError(
                f"Summed over their rounds, the counts in {self.name} would not fit in 64 bits. "
                "Make expected counts for fewer shots."
            )
        odd, end_odd = folding.refold(self.odd, self.end_odd, self.folding)
        return replace(self, odd=odd, window_odd=odd[:0], folding=folding, end_odd=end_odd)

    def to_file(self, path: PathLike) -> None:
        """Writes the counts atomically."""
        from stim_insitu._counts.file import to_bytes

        write_outputs({path: to_bytes(self)})

    @staticmethod
    def from_file(path: PathLike) -> "Counts":
        """Reads what `to_file` or `stim-insitu count` wrote, in this or an earlier release."""
        from stim_insitu._counts.file import from_bytes

        return from_bytes(read_bytes(path), input_name(path))


def warn_of_folding(counts: Counts) -> None:
    """Says what unrolled counts lose when they join folded ones."""
    if counts.folding is None and counts.shots:
        windows = ", and the windows of the likelihood solver" if len(counts.window_odd) else ""
        warn(
            f"The rounds are unrolled in {counts.name} and folded in the other counts, so the sum "
            "is folded. It keeps how often each detector fired, but loses the parities of each "
            f"single round{windows}. To keep them, count every part with {fold_option('off')}."
        )


def _state(folding: Folding | None) -> str:
    if folding is None:
        return "unrolled"
    period = folding.period
    return (
        f"folded ({period.copies:,} periods of {period.detectors:,} detectors from D{period.start})"
    )


def _folded_alike(a: Counts, b: Counts) -> tuple[Counts, Counts]:
    """Both in the folding that follows from the other's. Their order makes no difference."""

    def coarseness(counts: Counts) -> tuple[int, ...]:
        if (folding := counts.folding) is None:
            return (-1,)
        return len(folding.middle), -folding.body_sets, folding.end_copies, folding.head_sets

    finer, coarser = sorted((a, b), key=coarseness)
    folded = finer.folded_as(coarser.folding, like=coarser.name)
    warn_of_folding(finer)
    return (folded, b) if finer is a else (a, folded)


def _summed_patterns(a: Counts, b: Counts) -> dict[str, Patterns]:
    """Each family, summed if both have it for equal windows, and else that of one of them."""
    families = {}
    for name in sorted({*a.patterns, *b.patterns}):
        ours, theirs = a.patterns.get(name), b.patterns.get(name)
        if ours and theirs and ours.windows == theirs.windows:
            histogram = ours.histogram + theirs.histogram
            families[name] = Patterns(ours.windows, histogram, ours.shots + theirs.shots)
            continue
        families[name] = kept = max(filter(None, (ours, theirs)), key=_worth)
        if (lacking := b if kept is ours else a).shots:
            warn(
                f"The pattern counts {name!r} of the sum leave out the {lacking.shots:,} shots of "
                f"{lacking.name}, where they are missing or are those of other windows. All else "
                "is summed. For the most accurate fit, count every part with the same release "
                "and options."
            )
    return families


def _worth(patterns: Patterns) -> tuple[bool, int, bytes]:
    """Counts come before none, folded before unrolled, then more shots, whatever the order."""
    folded = patterns.windows.stride > 0
    return folded and patterns.shots > 0, patterns.shots, patterns.histogram.tobytes()
