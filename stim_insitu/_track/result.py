"""The result of `track`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import stim

from stim_insitu._base.errors import command
from stim_insitu._base.table import Table
from stim_insitu._estimate.result import FitResult
from stim_insitu._track.infer.targets import SPEEDS
from stim_insitu._track.settings import SETTINGS
from stim_insitu._track.tell.bursts import find_bursts
from stim_insitu._track.tell.changes import change_table, sentence
from stim_insitu._track.tell.places import Places, in_files
from stim_insitu._track.tell.series import Series, block_table
from stim_insitu._track.tracker import Tracker

FORMAT_VERSION = 1
_TOLD_CHANGES = 6
_WALKS = ("the whole device", "each qubit", "each site", "each qubit's leakage")
_WALKS_OF_A_DEM = ("the whole device", "each detector's place", "each error", "")


@dataclass(frozen=True, eq=False, repr=False)
class TrackResult:
    """A device's noise through time. Shots are numbered from 0, through all the files.

    Each part is computed when it is first asked for.
    """

    _tracker: Tracker

    @property
    def shots(self) -> int:
        """The number of shots, with those that post-selection left out."""
        return self._tracker.history.shots

    @property
    def files(self) -> list[str]:
        """The files in the order taken. Empty for an array."""
        return list(self._tracker.history.files)

    @cached_property
    def _places(self) -> Places:
        return Places(self._tracker)

    @cached_property
    def changes(self) -> Table:
        """Each sudden change, the most significant first. Empty for a steady device.

        The rates on its `qubits` (none for the whole device) were `factor` times as high, with the
        95% interval from `low` to `high`, from `first_shot` to `last_shot`, which lie in `files`.
        """
        return change_table(self._tracker, self._places)

    @property
    def drifts(self) -> bool:
        """Whether the rates wander significantly, apart from the changes."""
        return self._tracker.drifts

    @property
    def speeds(self) -> dict[str, float]:
        """The learned speeds of the `level`, each `qubit`, each `site` and each qubit's `leakage`.

        Each is the standard deviation of the relative change in 100,000 shots.
        """
        search = self._tracker.search
        speeds = (search.wander.theta**0.5).tolist() if search else [0.0] * len(SPEEDS)
        return dict(zip(SPEEDS, speeds, strict=True))

    @cached_property
    def blocks(self) -> Table:
        """Each block's shots, their mean `events`, and the noise's `level` with its `stderr`."""
        return block_table(self._tracker)

    @cached_property
    def _series(self) -> Series:
        return Series.of(self._tracker, self._places)

    @cached_property
    def series(self) -> Table:
        """Each site's `probability` in each block, with a 95% band from `low` to `high`.

        `factor` is the rate over its mean. Rows whose `operation` is `leakage` give the share of
        the layers that a qubit spends leaked.
        """
        return self._series.table(self.blocks)

    @cached_property
    def _bursts(self) -> tuple[Table, int]:
        return find_bursts(self._tracker)

    @property
    def bursts(self) -> Table:
        """Each run of `shots` with far more detection events than the rest, in order."""
        return self._bursts[0]

    @property
    def mean(self) -> FitResult:
        """The fit that the factors multiply: that of all shots, or under `follow` of most."""
        return self._tracker.fit

    @cached_property
    def fit(self) -> FitResult:
        """The fit with the rates of the last block. Its tests of the model are those of `mean`."""
        return self._tracker.latest_fit()

    def dem_text(self) -> str:
        """The detector error model for the next shots, as text."""
        return self._tracker.dem_text()

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The detector error model for the next shots, decomposed wherever the prior can be."""
        return stim.DetectorErrorModel(self.dem_text())

    @cached_property
    def findings(self) -> list[str]:
        """The first changes, the drift and the bursts, in words."""
        return list(self._findings())

    def _findings(self) -> Iterator[str]:
        if self._tracker.search is None:
            yield (
                "Nothing can be said about time: that takes two blocks of at least "
                f"{SETTINGS.least_shots} shots, in each of which some rate can be measured."
            )
        elif not (self._tracker.moves or self.mean.consistent):
            yield (
                "No rate of the model changed. But the shots do not agree with it, and errors that "
                "it lacks are not tracked."
            )
        elif not len(self.changes):
            yield "No sudden change was found." if self.drifts else "The device was steady."
        yield from map(sentence, self.changes.take(slice(_TOLD_CHANGES)))
        if len(self.changes) > _TOLD_CHANGES:
            yield f"There are {len(self.changes) - _TOLD_CHANGES} less significant change(s)."
        if self.drifts:
            walks = _WALKS if self.mean._fitted.model.template else _WALKS_OF_A_DEM
            speeds = zip(walks, self.speeds.values(), strict=True)
            told = ", ".join(
                f"{name} by {float(format(100 * speed, '.2g')):g}%"
                for name, speed in speeds
                if speed
            )
            yield f"The rates drift. In {SETTINGS.speed_shots:,} shots they typically move: {told}."
        bursts, outliers = self._bursts
        if len(bursts):
            worst = bursts[int(bursts["most_events"].argmax())]
            yield (
                f"{outliers:,} shot(s) have far more events than the rest. The worst burst has "
                f"{worst['most_events']} in a shot, and starts at shot {worst['first_shot']:,}"
                f"{in_files([worst['file']] if worst['file'] else [])}."
            )
        elif outliers:
            yield f"{outliers:,} shot(s) have far more events than the rest, in the counts."
        if not self.mean.consistent and self._tracker.moves:
            yield (
                "One model does not fit all the shots, which the changes alone may cause. To see "
                f"whether it lacks more, give a steady stretch to {command('check')}."
            )

    def to_json(self) -> dict[str, Any]:
        """What `--json_out` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "shots": self.shots,
            "files": self.files,
            "findings": self.findings,
            "changes": self.changes.to_records(),
            "false_alarm_rate": SETTINGS.false_alarm_rate,
            "drift": self.drifts,
            "speeds": self.speeds,
            "bursts": self.bursts.to_records(),
            "blocks": self.blocks.to_records(),
            **self._series.to_json(),
        }

    def _headline(self) -> str:
        files = f" of {len(self.files):,} files" if len(self.files) > 1 else ""
        return (
            f"Tracked {self.shots:,} shots{files} in {len(self._tracker.history.blocks)} block(s)."
        )

    def __str__(self) -> str:
        return "\n".join([self._headline(), *self.findings])

    def __repr__(self) -> str:
        return f"<stim_insitu.TrackResult: {self._headline()} {len(self.changes)} change(s).>"

    def _repr_html_(self) -> str:
        return "".join(f"<p>{escape(line)}</p>" for line in str(self).splitlines())
