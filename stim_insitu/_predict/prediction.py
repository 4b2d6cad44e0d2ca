"""What `predict` returns."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from stim_insitu._base.json_text import plain_json
from stim_insitu._base.table import Table


@dataclass(frozen=True)
class Interval:
    """An estimate and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} (95%: {self.low:.3g} to {self.high:.3g})"


@dataclass(frozen=True)
class Counted:
    """What the decoder did on the user's own shots, and whether the prediction agrees.

    Attributes:
        shots, kept, failures: All shots, those that post-selection keeps, and the failed of those.
        rate: `failures / kept`, with its Clopper-Pearson interval.
        agrees: False if the two intervals are apart and the rates differ by three standard errors.
    """

    shots: int
    kept: int
    failures: int
    rate: Interval
    agrees: bool


@dataclass(frozen=True)
class Share:
    """A group of channels, and `d log(rate) / d log(p)` when all their faults grow together.

    `stderr` is the estimator's standard error of that `sensitivity`. `qubits` are indices, and
    `coordinates` has an entry for each, which is empty if the qubit has none.
    """

    name: str
    qubits: tuple[int, ...]
    sensitivity: float
    stderr: float
    coordinates: tuple[tuple[float, ...], ...] = ()


@dataclass(frozen=True, repr=False)
class Budget:
    """The error budget by kind, gate site, qubit and operation, each with the largest first.

    The kinds add up to `total`, as do the sites. A channel counts for each of its qubits.
    The kind `leakage` stands for all chances to leak, and has a site on each qubit that can.

    Attributes:
        operations: A table of each `operation` and its `share` of `total`. The shares add up to
            one, and their `stderr` includes the fit's. `sensitivity` and `sensitivity_stderr` are
            as in a `Share`.
    """

    total: Share
    kinds: tuple[Share, ...]
    sites: tuple[Share, ...]
    qubits: tuple[Share, ...]
    operations: Table = field(default_factory=lambda: Table({"operation": []}), compare=False)

    def __repr__(self) -> str:
        kinds = ", ".join(f"{share.name}: {share.sensitivity:.2f}" for share in self.kinds[:5])
        if len(self.kinds) > 5:
            kinds += ", ..."
        return f"Budget({kinds})"


@dataclass(frozen=True, repr=False)
class Prediction:
    """A logical error rate, with each source of uncertainty kept apart.

    Attributes:
        logical_error_rate: The chance that a kept shot has any observable predicted wrongly.
        low, high: Its 95% interval, which covers `estimator`, `fit_error`, `splits` and
            `model_allowance`.
        method: `direct` or `rare`.
        converged: If false, `doubt` says why, the rate is only a guess, and the interval is wide.
        estimator: The rate with the interval of the estimator's own noise alone.
        fit_error: The standard error of the rate's logarithm (about its relative error) that is
            due to the fit. None without a fit, or if no failure was found.
        splits: The lowest and the highest rate over the splits within classes, which detection
            events leave open. Both are the rate itself if the split does not matter. None
            without a fit.
        observables: The rate of each observable.
        per_round: The rate per round, if the rounds were given.
        acceptance: The share of shots that post-selection keeps.
        budget: What the rate is due to. None unless the estimate has converged.
        counted: The rate in the shots that were given, if any.
        decoder: The decoder's name.
        decodes: The number of shots and fault sets that were tried.
        extrapolated_from: The two numbers of rounds that were sampled, if the experiment itself
            was too long. Then `per_round` is always given, and `fit_error` and `budget` are those
            of the rate per round, since that of a whole shot may have saturated.
        model_allowance: If the shots refute the fit, or their events scatter otherwise than its
            leakage makes them, the factor on the rate per round by which the interval allows for
            what the model lacks. Above 1 it raises `high`, and below 1 it lowers `low`. Else None.
        retune: The sites that are worse than the median of their kind, at most 20, sorted by
            `gain`: the share by which the rate would fall if that site alone were at the `median`.
            A row has the `site`'s name, its `operation`, `instruction` and `tag`, its `qubits`
            (indices) and their `coordinates`, and its mean `probability` with `stderr` and
            `decided_by`. `gain_stderr` includes the fit's error. None unless there is a `budget`.
        scale: The factors that were put on the noise, if any.
    """

    logical_error_rate: float
    low: float
    high: float
    method: str
    converged: bool
    doubt: str | None
    estimator: Interval
    fit_error: float | None
    splits: tuple[float, float] | None
    observables: tuple[Interval, ...]
    per_round: Interval | None
    acceptance: Interval
    budget: Budget | None
    counted: Counted | None
    decoder: str
    decodes: int
    extrapolated_from: tuple[int, int] | None = None
    model_allowance: float | None = None
    retune: Table | None = field(default=None, compare=False)
    scale: dict[str, float] | None = field(default=None, hash=False)

    def _allowing(self, factor: float, moved: Callable[[float, int], float]) -> "Prediction":
        """With intervals that also hold their ends as `moved`, given the number of observables."""

        def wider(each: Interval, size: int) -> Interval:
            low, high = min(each.low, moved(each.low, size)), max(each.high, moved(each.high, size))
            return Interval(each.value, low, high)

        total = wider(Interval(self.logical_error_rate, self.low, self.high), len(self.observables))
        observables = tuple(wider(each, 1) for each in self.observables)
        return replace(
            self, low=total.low, high=total.high, observables=observables, model_allowance=factor
        )

    def __repr__(self) -> str:
        how = f", extrapolated_from={self.extrapolated_from}" if self.extrapolated_from else ""
        return (
            f"Prediction(logical_error_rate={self.logical_error_rate:.3g}, low={self.low:.3g}, "
            f"high={self.high:.3g}, method={self.method!r}, converged={self.converged}{how})"
        )

    def to_json(self) -> dict[str, Any]:
        """Every attribute as plain data. An unknown value is None."""
        return {"format_version": 1, **plain_json(asdict(self, dict_factory=_with_records))}


def _with_records(items: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: each.to_records() if isinstance(each, Table) else each for name, each in items}


def per_round(rate: float, rounds: int, observables: int) -> float:
    """The rate of one round, if each flips each observable independently, as Sinter takes it.

    Sinter's own function rounds rates near 1e-16 coarsely, which this form does not.

    >>> round(per_round(0.18, 2, 1), 12), round(per_round(3e-20, 3, 2), 30)
    (0.1, 1e-20)
    """
    if math.isnan(rate) or rounds == 1 or rate in (0, 1):
        return rate
    each = -math.expm1(math.log1p(-rate) / observables)
    rarer = min(each, 1 - each)
    once = -math.expm1(math.log1p(-2 * rarer) / rounds) / 2 if rarer < 0.5 else 0.5
    once = once if each <= 0.5 else 1 - once
    return -math.expm1(math.log1p(-once) * observables) if once < 1 else 1.0
