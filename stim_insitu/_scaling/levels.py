"""The experiments of each distance, with their lines over the rounds."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from stim_insitu._base.errors import InputError
from stim_insitu._scaling.experiments import Memory
from stim_insitu._scaling.points import Point
from stim_insitu._scaling.rounds import Line, line_through, mean_line
from stim_insitu._scaling.uncertain import Uncertain


@dataclass(frozen=True, eq=False)
class Level:
    """One distance. `lines` has one for each series, and `line` is their mean."""

    distance: int
    memories: tuple[Memory, ...]
    lines: tuple[Line, ...]
    line: Line

    @property
    def observables(self) -> int:
        return int(self.memories[0].source.num_observables)

    @property
    def rate(self) -> Uncertain:
        """The error per round."""
        return self.line.per_round.as_rate(self.observables)


def require_alike(memories: Sequence[Memory]) -> None:
    """Refuses experiments of one distance whose rates are of different things."""
    first: dict[int, Memory] = {}
    for each in memories:
        other = first.setdefault(each.distance, each)
        if other.source.num_observables != each.source.num_observables:
            raise InputError(
                f"Of distance {each.distance}, {other.name} has {other.source.num_observables} "
                f"observable(s) and {each.name} has {each.source.num_observables}, so their rates "
                "cannot be averaged. Give experiments of one code."
            )


def levels_of(points: Mapping[Memory, Point]) -> list[Level]:
    """By rising distance."""
    series: dict[int, dict[Hashable, list[Memory]]] = defaultdict(lambda: defaultdict(list))
    for memory in points:
        series[memory.distance][memory.series].append(memory)
    levels = []
    for distance, groups in sorted(series.items()):
        lines = tuple(line_through([points[each] for each in group]) for group in groups.values())
        memories = tuple(each for group in groups.values() for each in group)
        levels.append(Level(distance, memories, lines, mean_line(lines)))
    return levels
