"""Sites, targets and stretches of shots in the lab's words."""

from functools import cached_property
from pathlib import PurePath

import numpy as np

from stim_insitu._model.names import Names, listed, operation_name
from stim_insitu._model.operations import PHASES, phase_of_channels
from stim_insitu._track.infer.targets import Target
from stim_insitu._track.record.history import History
from stim_insitu._track.tracker import Tracker


class Places:
    """Names for what a tracker's unknowns stand for."""

    def __init__(self, tracker: Tracker) -> None:
        self._model, self._targets = tracker.fit._fitted.model, tracker.response.targets
        self._short_detector = tracker.history.reading.short_detector
        self.names: Names = tracker.fit._names

    def _long(self, detector: int) -> int:
        """The first detector of a shot for which this one of the short model stands."""
        return int(np.argmax(self._short_detector == detector))

    @cached_property
    def _phases(self) -> list[set[str]]:
        found: list[set[str]] = [set() for _ in self._targets.of_site]
        pairs = np.unique([self._model.channels.site, phase_of_channels(self._model)], axis=1)
        for site, phase in pairs.T.tolist():
            found[site].add(PHASES[phase])
        return found

    def _operations(self, site: int) -> list[str]:
        operations, phases = self._targets.operations[site], self._phases[site]
        phase = next(iter(phases)) if len(phases) == len(operations) == 1 else ""
        return [operation_name(operation, phase) for operation in operations]

    def site(self, site: int) -> str:
        model, channel = self._model, self._targets.site_channel[site]
        if len(qubits := model.channels.qubits[channel]):
            return f"{listed(self._operations(site))} on {self.names.qubits(qubits.tolist())}"
        found = model.class_of_fault[np.searchsorted(model.faults.channel, channel) :][:1]
        if not len(found) or found[0] < 0:
            return "error that flips no detector"
        return f"error of {self.names.detectors(list(map(self._long, model.classes[found[0]])))}"

    def _sites(self, target: Target) -> list[int]:
        return list(map(int, np.flatnonzero(np.isin(self._targets.of_site, target.unknowns))))

    def target(self, target: Target) -> str:
        """What moved, as the subject of a sentence."""
        if target.kind == "device":
            return "the noise of the whole device"
        if target.kind == "detector":
            detector = self._long(target.where[0])
            return f"the noise at the place of {self.names.detector(detector)}"
        qubits = self.names.qubits(target.where) or "all qubits"
        if target.kind == "leakage":
            return f"the leakage of {qubits}"
        if target.kind == "qubit":
            return f"all noise on {qubits}"
        sites = self._sites(target)
        if len(sites) == 1 and not target.where:
            return f"the {self.site(sites[0])}"
        operations = sorted({name for site in sites for name in self._operations(site)})
        if target.kind == "gates" and len(target.where) == 1:
            return f"all one-qubit noise on {qubits}"
        return f"the {listed(operations)} error on {qubits}"

    def detectors(self, target: Target) -> list[int]:
        """Where a target of a DEM is. Empty for a circuit, and for the whole device."""
        model = self._model
        if target.kind == "detector":
            return [self._long(target.where[0])]
        if model.template is not None or target.kind != "site":
            return []
        channel = self._targets.site_channel[self._sites(target)[0]]
        classes = model.class_of_fault[(model.faults.channel == channel) & model.detectable]
        return [self._long(each) for each in model.classes.take(classes[:1]).values]


def file_indices(history: History, first: int, last: int) -> list[int]:
    """The files that hold one of the shots from `first` to `last`."""
    ends = history.file_ends
    starts = np.append(0, ends[:-1])[: len(ends)]
    return list(map(int, np.flatnonzero((ends > first) & (starts <= last) & (ends > starts))))


def files_of(history: History, first: int, last: int) -> list[str]:
    return [history.files[index] for index in file_indices(history, first, last)]


def in_files(files: list[str]) -> str:
    """Some consecutive files, to follow their shots in a sentence.

    >>> in_files([]), in_files(["run/a.b8"]), in_files(["a.b8", "b.b8", "c.b8"])
    ('', ' (in a.b8)', ' (in the 3 files from a.b8 to c.b8)')
    """
    if not files:
        return ""
    ends = [files[0], files[-1]]
    if len({PurePath(each).parent for each in ends}) == 1:
        ends = [PurePath(each).name for each in ends]
    if len(files) == 1:
        return f" (in {ends[0]})"
    return f" (in the {len(files):,} files from {ends[0]} to {ends[1]})"
