"""What `scaling` returns."""

from dataclasses import asdict, dataclass
from typing import Any

from stim_insitu._base.json_text import plain_json
from stim_insitu._base.table import Table
from stim_insitu._estimate.result import FitResult
from stim_insitu._predict.prediction import Interval

FORMAT_VERSION = 1


@dataclass(frozen=True)
class ExperimentRate:
    """The logical errors per shot of one experiment.

    Attributes:
        series: Numbers the patches and bases of its distance. Each has a line over the rounds.
        shots, failures: Its shots and those that the decoder got wrong, as far as they are known.
        used: Whether the line holds it. One that has saturated is left out, as is a single round.
    """

    name: str
    distance: int
    rounds: int
    series: int
    shots: int | None
    failures: int | None
    predicted: Interval
    counted: Interval | None
    used: bool


@dataclass(frozen=True)
class DistanceRate:
    """The logical error per round at one distance, as the mean over its patches and bases.

    Attributes:
        predicted, counted: From the detection events alone, and from the observable flips.
        rounds: The numbers of rounds that were run.
        predicted_ends, counted_ends: The error of preparation and readout, beyond that of the
            rounds. It may be negative. None with one number of rounds, whose rate then holds it.
        observables: Their number. A rate is the chance that any of them is wrong.
    """

    distance: int
    predicted: Interval
    counted: Interval | None
    rounds: tuple[int, ...]
    predicted_ends: Interval | None
    counted_ends: Interval | None
    observables: int


@dataclass(frozen=True)
class Suppression:
    """Λ over some `distances`: the factor by which two more lower the error per round."""

    distances: tuple[int, ...]
    predicted: Interval | None
    counted: Interval | None


@dataclass(frozen=True)
class Forecast:
    """The logical error per round of a code that was not run.

    Attributes:
        method: `circuit` if the device was put on its circuit, or `lambda` if Λ was extrapolated.
        fit_error, unseen_error: The standard errors of the rate's logarithm that are due to the
            fits, and to the unknown rates of new sites. The interval covers both.
        rounds, per_shot: For a circuit, its rounds and the rate of a whole shot. The rate per round
            holds its share of preparation and readout.
        qubits, unseen_qubits: For a circuit, its measured qubits, and those in no experiment.
    """

    distance: int
    predicted: Interval
    method: str
    fit_error: float | None = None
    unseen_error: float | None = None
    rounds: int | None = None
    per_shot: Interval | None = None
    qubits: int | None = None
    unseen_qubits: int | None = None


@dataclass(frozen=True)
class Target:
    """The least `distance` whose forecast from Λ reaches an error per round.

    `low` and `high` are those at which the two ends of the forecast's interval reach it. Each is
    None if no distance below 1,000 does, or if Λ is unknown.
    """

    error_per_round: float
    distance: int | None
    low: int | None
    high: int | None


@dataclass(frozen=True, repr=False, eq=False)
class Scaling:
    """How the logical error falls with the distance. Printing it gives the command's summary.

    Attributes:
        distances: The error per round at each distance, the smallest first.
        lambda_: Λ over all of them. In JSON its name is `lambda`.
        steps: Λ from each distance to the next.
        budget: A table of each `operation` and its `share` of `1/Λ`, with `stderr`. The shares add
            up to one, and each `contribution` to `1/Λ`. `sensitivity` is `d log(1/Λ) / d log(p)`,
            and `decided_by` says whether the data or the prior fixed the operation's mean rate.
        experiments: Each one's rate per shot, in the order given.
        disagreements: Where an `operation` (or `all`) has a `ratio` times as many errors in the
            experiment `higher` as in `lower`, on the `sites` that they share.
        forecasts, target: What was asked for.
        scale: The factors on the noise behind every predicted figure, if any. The counted ones are
            of the device as it ran.
        warnings: What was warned of.
        fits: Each experiment's fit, or None for known noise. Pass them again to skip the fitting.
    """

    distances: tuple[DistanceRate, ...]
    lambda_: Suppression
    steps: tuple[Suppression, ...]
    budget: Table
    experiments: tuple[ExperimentRate, ...]
    disagreements: Table
    forecasts: tuple[Forecast, ...]
    target: Target | None
    decoder: str
    scale: dict[str, float] | None
    warnings: tuple[str, ...]
    fits: tuple[FitResult | None, ...]

    def to_json(self) -> dict[str, Any]:
        """What `--json_out` holds: every attribute but `fits`. An unknown value is None."""
        record = {
            "format_version": FORMAT_VERSION,
            "distances": list(map(asdict, self.distances)),
            "lambda": asdict(self.lambda_),
            "steps": list(map(asdict, self.steps)),
            "budget": self.budget.to_records(),
            "experiments": list(map(asdict, self.experiments)),
            "disagreements": self.disagreements.to_records(),
            "forecasts": list(map(asdict, self.forecasts)),
            "target": asdict(self.target) if self.target else None,
            "decoder": self.decoder,
            "scale": self.scale,
            "warnings": self.warnings,
        }
        return dict(plain_json(record))

    def __str__(self) -> str:
        from stim_insitu._scaling.summary import summary

        return summary(self)

    def __repr__(self) -> str:
        distances = ", ".join(str(each.distance) for each in self.distances)
        found = f", Lambda {self.lambda_.predicted}" if self.lambda_.predicted else ""
        return f"<stim_insitu.Scaling: distances {distances}{found}>"
