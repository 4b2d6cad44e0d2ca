"""The detectors that a fit left out, and what it says of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from stim_insitu._base.arrays import Bools, Floats, Ints
from stim_insitu._base.errors import option
from stim_insitu._base.table import Table
from stim_insitu._model.names import Names

# A detector's state. A `repeat` is left out only because it is folded with a dead one.
STATES = ("live", "random", "inverted", "silent", "repeat", "postselected")
LIVE, RANDOM, INVERTED, SILENT, REPEAT, POSTSELECTED = range(6)


@dataclass(frozen=True, eq=False)
class Aside:
    """What became of each detector of a shot.

    Attributes:
        states: An index into `STATES` for each.
        kept: Why the dead ones were fitted with the rest, if they were.
        inverted: Those that the calibrated circuit inverts.
        fractions: How often the fitted model fires each in the shots that post-selection keeps.
        hidden: How many classes post-selection hides, and how many there are.
    """

    states: Ints
    names: Names
    kept: str | None = None
    inverted: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    fractions: Floats | None = None
    hidden: tuple[int, int] = (0, 0)

    @property
    def postselected(self) -> Bools:
        return np.asarray(self.states == POSTSELECTED)

    @property
    def dead(self) -> Bools:
        return np.asarray((self.states != LIVE) & ~self.postselected)

    @property
    def marginalised(self) -> Bools:
        """The dead detectors that were set aside."""
        return self.dead & (self.kept is None)

    @property
    def left_out(self) -> Bools:
        return self.marginalised | self.postselected

    def table(self, fractions: Floats) -> Table:
        at = np.flatnonzero(self.left_out)
        states = np.array(STATES)[self.states[at]]
        table = Table({"detector": at, "state": states, "measured": fractions[at]})
        return self.names.with_places(table)

    def dem_lines(self) -> str:
        """Errors that make each dead detector a coin toss, and so worthless to a decoder.

        They go first, since PyMatching keeps the observables of the first of parallel edges.
        """
        return "".join(f"error(0.5) D{d}\n" for d in np.flatnonzero(self.marginalised))

    def of_dead(self) -> Iterator[str]:
        if not self.dead.any():
            return
        verbs = {
            RANDOM: "coin tosses",
            INVERTED: "inverted",
            SILENT: "silent",
            REPEAT: "folded with those",
        }
        found = ". ".join(
            f"{verb.capitalize()}: {self.names.detectors(at)}"
            for state, verb in verbs.items()
            if len(at := np.flatnonzero(self.states == state))
        )
        share = f"{self.dead.sum():,} of the {len(self.states):,} detectors"
        if self.kept:
            yield f"{share} are dead. {found}. They could not be set aside: {self.kept}."
        else:
            yield f"{share} were set aside. {found}. Rates that only they see are saturated."
        if (self.states == SILENT).any():
            options = option(
                "--postselected_detectors or --postselect_detectors_with_non_zero_4th_coord",
                "postselection_mask",
            )
            yield (
                "Silence is also the mark of post-selection, which biases these rates: if the "
                f"shots were post-selected, name the detectors with {options}."
            )

    def of_postselection(self) -> Iterator[str]:
        if not self.postselected.any():
            return
        hidden, classes = self.hidden
        others = (
            "These shots fix no rate at all: every one is the prior's."
            if hidden == classes
            else "These shots cannot fix their rates, which follow the prior and like gates "
            "elsewhere, with wide error bars: see `decided_by`."
        )
        yield (
            f"Post-selection on {self.names.detectors(np.flatnonzero(self.postselected))} hides "
            f"{hidden:,} of the {classes:,} classes. {others}"
        )

    def sentences(self) -> Iterator[str]:
        """What the printed summary and the report say."""
        yield from self.of_dead()
        yield from self.of_postselection()
