"""The JSON form of a device, and the checks that a file must pass."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from stim_insitu._base.errors import InputError, option
from stim_insitu._base.files import PathLike, input_name, read_text
from stim_insitu._device.leakage import MEASURES, ROLES, LeakyQubit, Measure
from stim_insitu._device.operations import OperationMean, OperationSite
from stim_insitu._device.steps import KindMean, Step, StepKey
from stim_insitu._leakage.rates import NAMES
from stim_insitu._model.operations import OPERATIONS, PHASES
from stim_insitu._model.sites import Place

FORMAT, FORMAT_VERSION = "stim-insitu device", 2


class Contents(NamedTuple):
    """What a file holds. `fields` are its `shots`, `consistent`, `draws` and `spreads`."""

    fields: dict[str, Any]
    steps: list[Step]
    kinds: list[KindMean]
    leakage: list[LeakyQubit]
    sites: list[OperationSite]
    operations: list[OperationMean]


def _writer() -> str:
    return option("`stim-insitu fit --device_out`", "`Device.to_file`")


def _remedy() -> str:
    return f"Write it again with {_writer()}."


def step_record(step: Step) -> dict[str, Any]:
    """A step as the file holds it."""
    return {
        **step.key._asdict(),
        "qubits": step.key.qubit_lists(),
        "channels": step.channels,
        "stderr": step.stderr,
        "decided_by": step.decided_by,
        "paulis": dict(step.paulis),
        "pauli_stderr": dict(step.pauli_stderr),
        "pauli_prior": dict(step.pauli_prior),
        **({"operation": step.operation, "phase": step.phase} if step.operation else {}),
    }


def qubit_record(leaky: LeakyQubit) -> dict[str, Any]:
    """A qubit's leakage as the file holds it."""
    measures = {name: asdict(measure) for name, measure in leaky.measures.items()}
    fields = {"role": leaky.role, "rates": dict(leaky.rates), "measures": measures}
    return {"qubit": _plain(leaky.qubit), **fields}


def _plain(place: Place) -> int | list[float]:
    return place if isinstance(place, int) else list(place)


def _site_record(site: OperationSite) -> dict[str, Any]:
    record = {name: getattr(site, name) for name in _SITE}
    return {**record, "qubits": list(map(_plain, site.qubits)), "paulis": dict(site.paulis)}


def _operation_record(mean: OperationMean) -> dict[str, Any]:
    return {**asdict(mean), "forms": sorted(sorted(map(list, form)) for form in mean.forms)}


def to_record(contents: Contents) -> dict[str, Any]:
    """The whole file. Without leakage it is of version 1, which earlier releases read too."""
    optional = {
        "leakage": list(map(qubit_record, contents.leakage)),
        "operations": list(map(_operation_record, contents.operations)),
        "operation_sites": list(map(_site_record, contents.sites)),
    }
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if contents.leakage else 1,
        **contents.fields,
        "kinds": [asdict(kind) for kind in contents.kinds],
        "steps": [step_record(step) for step in contents.steps],
        **{name: entries for name, entries in optional.items() if entries},
    }


def _is_number(value: Any, low: float = 0, high: float = 1e300) -> bool:
    return type(value) in (int, float) and low <= value <= high


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 < value < 2**63


def _is_place(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(_is_number(x, -1e300) for x in value)
    return type(value) is int and value >= 0


def _is_map(value: Any, low: float = 0, high: float = 1e300) -> bool:
    return isinstance(value, dict) and all(_is_number(x, low, high) for x in value.values())


def _is_channel(value: Any, low: float = 0) -> bool:
    return _is_map(value, low, 1) and 0 < math.fsum(value.values()) <= 1 + 1e-9


def _is_form(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(row, list) and list(map(type, row)) == [str] * 3 for row in value
    )


# For each key of an object: what its value must be, in words and as a test.
_Rules = dict[str, tuple[str, Callable[[Any], bool]]]
_TEXT = "text", lambda value: isinstance(value, str)
_COUNT = "a whole number above 0", _is_count
_LIST = "a list of one or more entries", lambda value: isinstance(value, list) and bool(value)
_STDERR = "null or a number of at least 0", lambda value: value is None or _is_number(value)
_DECIDED_BY = "data, prior or saturated", lambda value: value in ("data", "prior", "saturated")
_DEVICE: _Rules = {
    "shots": _COUNT,
    "draws": _COUNT,
    "consistent": ("true or false", lambda value: isinstance(value, bool)),
    "spreads": ("names with numbers from 0 to 100", lambda value: _is_map(value, 0, 100)),
    "kinds": _LIST,
    "steps": _LIST,
}
_KIND: _Rules = {
    "instruction": _TEXT,
    "tag": _TEXT,
    "probability": ("a probability above 0", lambda value: _is_number(value, 1e-300, 1 + 1e-9)),
    "stderr": _STDERR,
    "decided_by": _DECIDED_BY,
}
_STEP: _Rules = {
    "instruction": _TEXT,
    "tag": _TEXT,
    "qubits": (
        "a list of indices or of coordinates",
        lambda value: isinstance(value, list) and all(map(_is_place, value)),
    ),
    "role": _TEXT,
    "channels": _COUNT,
    "stderr": _STDERR,
    "decided_by": _DECIDED_BY,
    "paulis": ("probabilities that sum to at most 1", _is_channel),
    "pauli_stderr": ("numbers of at least 0", _is_map),
    "pauli_prior": ("probabilities above 0", lambda value: _is_channel(value, 1e-300)),
}
_PART: _Rules = {
    "operation": (f"one of {', '.join(OPERATIONS)}", lambda value: value in OPERATIONS),
    "phase": ("readout, after or empty", lambda value: value in PHASES),
}
_POSITIVE = "a number above 0", lambda value: _is_number(value, 1e-300)
_SITE: _Rules = {
    **_PART,
    "qubits": _STEP["qubits"],
    "basis": _TEXT,
    "is_data": _DEVICE["consistent"],
    "count": _POSITIVE,
    "per_round": _POSITIVE,
    "stderr": _STDERR,
    "decided_by": _DECIDED_BY,
    "paulis": ("numbers of at least 0", lambda value: _is_map(value, 0, 1e6)),
}
_OPERATION: _Rules = {
    **_PART,
    "probability": ("a number of at least 0", _is_number),
    "stderr": _STDERR,
    "decided_by": _DECIDED_BY,
    "forms": (
        "lists of instructions, each with its tag and role",
        lambda value: isinstance(value, list) and all(map(_is_form, value)),
    ),
}
_LEAKY_QUBIT: _Rules = {
    "qubit": ("an index or coordinates", _is_place),
    "role": (f"one of {', '.join(ROLES)}", lambda value: value in ROLES),
    "rates": (
        f"a probability for each of {', '.join(NAMES)}",
        lambda value: _is_map(value, 0, 1) and value.keys() == set(NAMES),
    ),
    "measures": (
        f"an object for each of {', '.join(MEASURES)}",
        lambda value: isinstance(value, dict) and value.keys() == set(MEASURES),
    ),
}
_MEASURE: _Rules = {
    "probability": ("a probability", lambda value: _is_number(value, 0, 1)),
    "stderr": ("a number of at least 0", _is_number),
    "decided_by": _DECIDED_BY,
}


def _checked(record: Any, rules: _Rules, name: str, where: str) -> list[Any]:
    """The record's values in the order of the rules. An error names the file and `where` in it."""
    for key, (expected, holds) in rules.items():
        present = isinstance(record, dict) and key in record
        if not present or not holds(record[key]):
            found = repr(record[key])[:60] if present else "missing"
            raise InputError(
                f"{name} is a damaged device file: {where}{key} is {found}, but must be "
                f"{expected}. {_remedy()}"
            )
    return [record[key] for key in rules]


def _place(value: Any) -> Place:
    return value if isinstance(value, int) else tuple(map(float, value))


def _leaky_qubit(entry: Any, name: str, where: str) -> LeakyQubit:
    qubit, role, rates, measures = _checked(entry, _LEAKY_QUBIT, name, where)
    measures = {
        key: Measure(*_checked(measures[key], _MEASURE, name, f"{where}measures.{key}."))
        for key in MEASURES
    }
    return LeakyQubit(_place(qubit), role, rates, measures)


def _operations(record: Any, name: str) -> tuple[list[OperationSite], list[OperationMean]]:
    """The rates by operation, which the files of the first release lack."""
    if "operations" not in record:
        return [], []
    lists = _checked(record, {"operation_sites": _LIST, "operations": _LIST}, name, "")
    sites, means = [], []
    for k, entry in enumerate(lists[0]):
        operation, phase, qubits, *rest = _checked(entry, _SITE, name, f"operation_sites[{k}].")
        sites.append(OperationSite(operation, phase, tuple(map(_place, qubits)), *rest))
    for k, entry in enumerate(lists[1]):
        fields = _checked(entry, _OPERATION, name, f"operations[{k}].")
        fields[-1] = frozenset(frozenset(map(tuple, form)) for form in fields[-1])
        means.append(OperationMean(*fields))
    return sites, means


def read_device(path: PathLike) -> Contents:
    name, text = input_name(path), read_text(path)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        what = "a cut-off or damaged" if FORMAT in text[:200] else "not a"
        raise InputError(f"{name} is {what} device file: {error}. {_remedy()}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(
            f'{name} is JSON, but not a device file: its "format" is not "{FORMAT}". '
            f"Device files come from {_writer()}, not from "
            f"{option('--json_out', 'the `to_json` of a fit')}."
        )
    (version,) = _checked(record, {"format_version": _COUNT}, name, "")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} is a device file of format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade stim-insitu."
        )
    fields = dict(zip(_DEVICE, _checked(record, _DEVICE, name, ""), strict=True))
    kinds = [
        KindMean(*_checked(entry, _KIND, name, f"kinds[{k}]."))
        for k, entry in enumerate(fields.pop("kinds"))
    ]
    steps = []
    for k, entry in enumerate(fields.pop("steps")):
        instruction, tag, qubits, role, *rest = _checked(entry, _STEP, name, f"steps[{k}].")
        if "operation" in entry:
            rest += _checked(entry, _PART, name, f"steps[{k}].")
        places = tuple(map(_place, qubits))
        step = Step(StepKey(instruction, tag, places, role), *rest)
        if not step.paulis.keys() == step.pauli_stderr.keys() == step.pauli_prior.keys():
            raise InputError(
                f"{name} is a damaged device file: the rates, errors and priors of steps[{k}] "
                f"name different Paulis. {_remedy()}"
            )
        steps.append(step)
    entries = _checked(record, {"leakage": _LIST}, name, "")[0] if version > 1 else []
    leakage = [_leaky_qubit(entry, name, f"leakage[{k}].") for k, entry in enumerate(entries)]
    return Contents(fields, steps, kinds, leakage, *_operations(record, name))
