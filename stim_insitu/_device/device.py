"""`Device`: learned noise apart from any one circuit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arguments import how_to_get_a_circuit, require_seed
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.files import PathLike, write_outputs
from stim_insitu._base.json_text import json_text
from stim_insitu._base.table import Table
from stim_insitu._device.changes import (
    RatePair,
    changes,
    leakage_against_none,
    shared_kinds,
    shared_leakage,
    shared_operations,
    shared_steps,
)
from stim_insitu._device.dem import dem_text_of
from stim_insitu._device.file import Contents, qubit_record, read_device, step_record, to_record
from stim_insitu._device.leakage import MEASURES, LeakyQubit, learned_leakage
from stim_insitu._device.learn import Uses, learned_steps, solved
from stim_insitu._device.operations import OperationMean, OperationSite, learned_operations
from stim_insitu._device.steps import KindMean, Step
from stim_insitu._device.text_channels import TextChannels
from stim_insitu._device.transfer import Transfer
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._leakage.circuit.text import split_leakage

_MATCHING = "Qubits are matched by their QUBIT_COORDS, or by index where they have none."
_OLD_FILE = (
    "The device file is from a release that did not save operations. Write it again to match "
    "circuits with other tags or instructions."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class Device:
    """The rates of a device's operations, to put on other circuits or to compare over time.

    Make one with `from_fit` or `from_file`.

    Attributes:
        shots: The number of shots behind it.
        consistent: Whether those agreed with the model. If not, its errors may be too small.
        spreads: The learned spread of log rates at each pooling level.

    >>> import stim_insitu
    >>> text = "REPEAT {} {{\\n X_ERROR(0.01) 0\\n MR 0\\n DETECTOR rec[-1]\\n}}"
    >>> result = stim_insitu.fit(stim.Circuit(text.format(1)), [[1]] * 2000 + [[0]] * 8000)
    >>> loop = Device.from_fit(result).apply(stim.Circuit(text.format(10**6)))[0]
    >>> loop.repeat_count, round(loop.body_copy()[0].gate_args_copy()[0], 2)
    (1000000, 0.2)
    """

    shots: int
    consistent: bool
    spreads: dict[str, float]
    _draws: int
    _steps: list[Step]
    _kinds: list[KindMean]
    _leakage: list[LeakyQubit]
    _sites: list[OperationSite]
    _operations: list[OperationMean]

    @staticmethod
    def from_fit(results: FitResult | Sequence[FitResult]) -> "Device":
        """The device behind the fit of a circuit, or behind those that `fit_jointly` returns.

        A result that holds a fit as `fit`, such as that of `check`, stands for that fit.
        """
        given = list(results) if isinstance(results, list | tuple) else [results]
        fits = [fit for fit in map(fit_in, given) if fit is not None]
        if not fits or len(fits) < len(given):
            raise InputError(
                f"Expected the result of fit, or a list of them, but got {repr(results)[:60]}."
            )
        if any(solved(fit).model.template is None for fit in fits):
            raise InputError(
                "A device is made of gates on qubits, which a detector error model lacks. "
                "Fit the circuit in its place."
            )
        uses = list(map(Uses.of, fits))
        steps, kinds = learned_steps(uses)
        if not steps:
            raise InputError(
                "Every channel is fixed, so the fit learned nothing to put in a device."
            )
        sites, operations = learned_operations(uses)
        return Device(
            shots=int(sum(fit.shots for fit in fits)),
            consistent=all(fit.consistent for fit in fits),
            spreads=_mean_spreads(fits),
            _draws=min(solved(fit).deviations.shape[1] for fit in fits),
            _steps=steps,
            _kinds=kinds,
            _leakage=learned_leakage(fits),
            _sites=sites,
            _operations=operations,
        )

    @staticmethod
    def from_file(path: PathLike) -> "Device":
        """Reads what `to_file` or `--device_out` wrote."""
        read = read_device(path)._asdict()
        fields = read.pop("fields")
        read["draws"] = fields.pop("draws")
        return Device(**fields, **{f"_{name}": value for name, value in read.items()})

    def to_json(self) -> dict[str, Any]:
        """What a device file holds."""
        fields = {"shots": self.shots, "consistent": self.consistent, "draws": self._draws}
        lists = self._steps, self._kinds, self._leakage, self._sites, self._operations
        return to_record(Contents({**fields, "spreads": dict(self.spreads)}, *lists))

    def to_file(self, path: PathLike) -> None:
        """Writes the device as JSON, gzipped if the path ends in `.gz`."""
        write_outputs({path: json_text(self.to_json())})

    @cached_property
    def steps(self) -> Table:
        """Each step, by its kind, `qubits` and `role`, with its mean rates over the rounds."""
        records = [step_record(step) for step in self._steps]
        columns = {name: [record[name] for record in records] for name in records[0]}
        return Table(
            {
                **{name: columns[name] for name in ("instruction", "tag", "qubits", "role")},
                "channels": np.array(columns["channels"]),
                "probability": np.array([step.probability for step in self._steps]),
                "stderr": np.array(columns["stderr"], np.float64),
                "decided_by": np.array(columns["decided_by"]),
                "prior": np.array([step.prior for step in self._steps]),
                **{name: columns[name] for name in ("paulis", "pauli_stderr", "pauli_prior")},
                "operation": [step.operation for step in self._steps],
                "phase": [step.phase for step in self._steps],
            }
        )

    @cached_property
    def leakage(self) -> Table:
        """Each `qubit` with its `role`, and its `rates` as `Leakage` names them. Empty without any.

        It is leaked at the `start` of a shot, and will `leak` or `return` in a gate or measurement,
        with the probabilities of those names. Each has its `_stderr` and `_decided_by`.
        """
        records = [qubit_record(each) for each in self._leakage]
        columns: dict[str, Any] = {name: [r[name] for r in records] for name in ("qubit", "role")}
        for name in MEASURES:
            measures = [each.measures[name] for each in self._leakage]
            columns[name] = np.array([m.probability for m in measures])
            columns[f"{name}_stderr"] = np.array([m.stderr for m in measures])
            columns[f"{name}_decided_by"] = np.array([m.decided_by for m in measures], str)
        return Table({**columns, "rates": [record["rates"] for record in records]})

    def apply(
        self, circuit: stim.Circuit, *, draw_new_sites: bool = False, seed: int | None = None
    ) -> stim.Circuit:
        """The circuit with the device's noise in place of its own. Loops are kept, at any length.

        A channel takes the rates of its step. Failing that, its prior is scaled as its site's was,
        or on a new site as that of its role or kind was on average. Where the circuit writes an
        operation's noise with other tags or instructions, it takes the device's error for that
        operation. `coverage` counts each case. The circuit carries any leakage of the device.

        Args:
            circuit: Its noise instructions say where the channels are.
            draw_new_sites: Scatter new sites by the learned spread, to simulate a larger device.
                A decoder is better served by the mean.
            seed: Makes those draws repeatable. With None they differ from call to call.
        """
        return stim.Circuit(
            transfer(self, circuit, draw_new_sites=draw_new_sites, seed=seed).text()
        )

    def dem_for(self, circuit: stim.Circuit) -> stim.DetectorErrorModel:
        """The DEM of `apply(circuit)`, for a decoder.

        Prefer it to Stim's own, which is off at second order and splits likely edges in two.
        """
        return stim.DetectorErrorModel(dem_text_of(self.apply(circuit)))

    def coverage(self, circuit: stim.Circuit) -> dict[str, int]:
        """How many of the circuit's channels `apply` would take from where.

        The keys are `step`, `site` and `new_site`; for those matched by operation `operation`,
        `operation_mean` and `absent`; and for those that keep their prior `unknown_kind`, `fixed`.
        """
        plain = split_leakage(_require_circuit(circuit))[0]
        return Transfer(self, TextChannels(plain), with_leakage=False).sources

    def compare(self, other: "Device", *, significance: float = 0.01) -> Table:
        """The steps and means whose rate differs in the `other`, later device, by rising p-value.

        A row with the role `all` is the mean of a whole kind or, without an `instruction`, of an
        `operation`. One of the instruction `leakage` has a column of the table `leakage` as its
        role. `qubits` holds coordinates, or indices where there are none, and `name` says it all
        in words. `p_value` allows for the number of tests, and `significance` is the accepted
        chance of listing anything that did not change.
        """
        if not isinstance(other, Device):
            raise InputError(
                f"Expected a Device, but got {type(other).__name__}. Use Device.from_fit or "
                "Device.from_file."
            )
        if not isinstance(significance, Real) or not 0 < significance < 1:
            raise InputError(f"significance is {significance!r}, but must lie between 0 and 1.")
        pairs = shared_steps(self._steps, other._steps)
        if not pairs:
            raise InputError(f"The two devices have no step in common. {_MATCHING}")
        if len(pairs) < max(len(self._steps), len(other._steps)):
            warn(
                f"Only the {len(pairs):,} steps that both devices have were compared, of "
                f"{len(self._steps):,} and {len(other._steps):,}."
            )
        if not (self.consistent and other.consistent):
            warn(
                "The shots behind a device did not agree with the model, so its error bars may be "
                "too small, and a listed change less sure than it seems."
            )
        kinds = shared_kinds((self._steps, other._steps), self._kinds, other._kinds)
        sites = self._sites, other._sites
        pairs += kinds + shared_operations(sites, self._operations, other._operations, kinds)
        pairs += self._leakage_pairs(other)
        return changes(pairs, significance=significance, draws=min(self._draws, other._draws))

    def _leakage_pairs(self, later: "Device") -> list[RatePair]:
        if bool(self._leakage) == bool(later._leakage):
            return shared_leakage(self._leakage, later._leakage)
        warn(
            f"Only the {'earlier' if self._leakage else 'later'} device has leakage. The other's "
            "is taken as zero. If it was only not fitted, that device's gates have taken it up."
        )
        leaky, other = (self, later) if self._leakage else (later, self)
        pairs = leakage_against_none(leaky._leakage, other._steps, leaky.shots / other.shots)
        return [RatePair(key, b, a, part) for key, a, b, part in pairs] if self._leakage else pairs

    def __repr__(self) -> str:
        qubits = {qubit for step in self._steps for qubit in step.key.qubits}
        return (
            f"<stim_insitu.Device: {len(self._steps):,} steps on {len(qubits):,} qubits, "
            f"{'with leakage, ' if self._leakage else ''}from {self.shots:,} shots>"
        )

    def _repr_html_(self) -> str:
        shown = ("instruction", "tag", "qubits", "role", "probability", "stderr", "decided_by")
        return f"<p>{escape(repr(self)[1:-1])}</p>{self.steps.select(*shown).to_html()}"


def _mean_spreads(fits: list[FitResult]) -> dict[str, float]:
    """The spread at each pooling level, averaged over the fits that learned any."""
    learned = [fit.spreads for fit in fits if fit.spreads]
    if not learned:
        return {}
    return {level: sum(each[level] for each in learned) / len(learned) for level in learned[0]}


def _require_circuit(circuit: object) -> stim.Circuit:
    if not isinstance(circuit, stim.Circuit):
        raise InputError(
            f"A device applies to a stim.Circuit, but got {type(circuit).__name__}. "
            f"{how_to_get_a_circuit(circuit)}"
        )
    return circuit


def transfer(
    device: Device, circuit: stim.Circuit, *, draw_new_sites: bool, seed: int | None
) -> Transfer:
    """The work of `Device.apply`, with its errors and warnings."""
    seed = require_seed(seed)
    if draw_new_sites and not {"site", "site_pauli"} <= device.spreads.keys():
        raise InputError(
            "The device has no learned spread to draw new sites from. Fit it with the default "
            "solver, pooled, or leave the draws out."
        )
    rng = np.random.default_rng(seed) if draw_new_sites else None
    plain, carried = split_leakage(_require_circuit(circuit))
    if carried is not None and not device._leakage:
        warn(
            "The circuit's leakage is left out, since the device has none. To keep it, use "
            "with_leakage on the result."
        )
    result = Transfer(device, TextChannels(plain), rng=rng)
    found = result.sources
    if not sum(found.values()):
        raise InputError(
            "The circuit has no noise instructions to put the device's rates in. Give it a noise "
            "model, with "
            f"{option('add_noise or --noise and --p', 'add_noise')}."
        )
    if found["unknown_kind"]:
        kinds = result.unknown_kinds
        if len(kinds) > 5:
            kinds = [*kinds[:5], "..."]
        warn(
            f"{found['unknown_kind']:,} channel(s) keep their prior, since the device has no "
            f"channel of their kind: {', '.join(kinds)}. "
            f"{'' if device._steps[0].operation else _OLD_FILE}".strip()
        )
    if left_out := result.by_operation.left_out:
        warn(
            f"The circuit has no channels for the device's noise of: {', '.join(left_out)}. That "
            "noise is left out. The si1000 model has a channel for every operation."
        )
    if not found["step"] + found["site"] + found["operation"]:
        warn(f"No channel of the circuit is on a site of the device. {_MATCHING}")
    return result
