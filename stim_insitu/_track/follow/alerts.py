"""Which changes are news. Every update finds them all again, each time a little differently."""

from collections.abc import Sequence
from typing import NamedTuple

from stim_insitu._base.table import Table
from stim_insitu._track.tell.changes import sentence


class Told(NamedTuple):
    """An edge of a change that was announced: the shots between which it lay, and its place."""

    low: int
    high: int
    place: list[int]

    def covers(self, other: "Told") -> bool:
        is_near = self.place == other.place or not set(self.place).isdisjoint(other.place)
        return is_near and self.low <= other.high and other.low <= self.high


def new_alerts(changes: Table, told: Sequence[Told]) -> tuple[list[str], tuple[Told, ...]]:
    """A sentence for each change that has newly begun or ended, and all that is then told."""
    alerts, known = [], list(told)
    for change in changes:
        place = change["qubits"] or change["detectors"]
        (a, b), (c, d) = change["first_shot_range"], change["last_shot_range"]
        edges = [Told(a, b, place)] if change["first_shot"] else []
        if not change["ongoing"]:
            edges.append(Told(c + 1, d + 1, place))
        if news := [edge for edge in edges if not any(each.covers(edge) for each in known)]:
            alerts.append(sentence(change))
            known += news
    return alerts, tuple(known)
