"""Lists what users' scripts can rely on, one fact a line.

Results are named by how a user reaches them (`predict().budget.total.name`), so that a private
class may move or change its name. To record a release, put it first on the path and run

    python tests/released/surface.py > tests/released/VERSION.txt
"""

import argparse
import contextlib
import inspect
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import stim

import stim_insitu
from stim_insitu._command.main import COMMANDS, command_parser

# The estimator's own state, which `FitResult` holds but the manual never offered.
_INTERNAL = {"fit().estimate", "fit().folded"}


def call_facts(name, function):
    """How a function may be called. A line that starts with `needs` limits the caller."""
    yield f"call {name}"
    parameters = inspect.signature(function).parameters.values()
    for position, parameter in enumerate(p for p in parameters if p.name != "self"):
        where = f"{name} {parameter.name}"
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"parameter {where} is {parameter.kind.description}"
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"parameter {where} at position {position}"
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"parameter {where} by keyword"
        if parameter.default is parameter.empty:
            yield f"needs {where}"
        else:
            yield f"default {where} = {parameter.default!r}"


def name_facts():
    """The public names, and the signatures of those that users call."""
    constructed = ("Accumulator", "ShotFiles", "StaticCode", "Table")
    for name in stim_insitu.__all__:
        value = getattr(stim_insitu, name)
        yield f"name {name}"
        if not inspect.isclass(value) or name in constructed:
            yield from call_facts(name, value)
        elif issubclass(value, Exception):
            yield from (f"base {name} {base.__name__}" for base in value.__mro__[1:-2])


def flag_facts(command, parser):
    """A command's flags, with their choices and the number of values that each takes."""
    yield f"call stim-insitu:{command}"
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._HelpAction):
            continue
        for flag in action.option_strings or [f"argument_{positionals.index(action)}"]:
            where = f"stim-insitu:{command} {flag}"
            yield f"flag {where} takes {1 if action.nargs is None else action.nargs}"
            if action.option_strings and action.nargs == "+":  # One or more includes one.
                yield f"flag {where} takes 1"
            yield from (f"choice {where} {choice}" for choice in action.choices or ())
            if action.required:
                yield f"needs {where}"


def key_facts(path, value):
    """The keys of JSON data, at every depth."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"key {path}.{key}"
            # These keys are the Paulis of a channel, which are data.
            if key not in ("paulis", "pauli_prior", "pauli_stderr", "pauli_decided_by"):
                yield from key_facts(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from key_facts(f"{path}[]", item)


def _is_ours(value):
    return type(value).__module__.startswith("stim_insitu")


def result_facts(path, value, classes):
    """The attributes, methods and columns of a result and of all that it holds.

    The classes that it meets are added to the set `classes`.
    """
    if isinstance(value, list | tuple):
        for item in value[:1]:
            yield from result_facts(f"{path}[]", item, classes)
    elif isinstance(value, dict):
        yield from (f"key {path}.{key}" for key in value)
    elif isinstance(value, stim_insitu.Table) and path != "Table()":
        yield from (f"column {path} {column}" for column in value.columns)
    elif isinstance(value, stim_insitu.FitResult) and path != "fit()":
        yield f"attribute {path} is a FitResult"
    elif _is_ours(value):
        classes.add(type(value))
        for name in dir(value):
            if name.startswith("_") or f"{path}.{name}" in _INTERNAL:
                continue
            member = getattr(value, name)
            if inspect.isroutine(member):
                yield from call_facts(f"{path}.{name}", member)
            else:
                yield f"attribute {path}.{name}"
                yield from result_facts(f"{path}.{name}", member, classes)


def _memory(p):
    return stim.Circuit.generated(
        "repetition_code:memory",
        distance=3,
        rounds=3,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def _sample(circuit, shots):
    return circuit.compile_detector_sampler(seed=1).sample(shots, separate_observables=True)


def _results():
    """One result of every function and method that returns a class of ours, by its call."""
    prior = _memory(0.02)
    events, flips = _sample(_memory(0.04), 4000)
    fit = stim_insitu.fit(prior, events)
    device = stim_insitu.Device.from_fit(fit)
    shots = {"detection_events": events, "observable_flips": flips}
    bases = [stim.DetectorErrorModel(f"error({p}) L0") for p in (0.1, 0.1, 0.2)]
    bell = [["XX"], ["YY"], ["ZZ"]]
    return {
        "Table()": stim_insitu.Table({"a": [1]}),
        "fit()": fit,
        "count()": stim_insitu.count(prior, events),
        "Accumulator()": stim_insitu.Accumulator(prior),
        "ShotFiles()": stim_insitu.ShotFiles("shots.b8"),
        "StaticCode()": stim_insitu.StaticCode.named("steane"),
        "SpacetimeCode()": stim_insitu.SpacetimeCode.from_circuit(prior),
        "analyze()": stim_insitu.analyze(stim_insitu.generate("repetition", distance=2)),
        "check()": stim_insitu.check(fit, events, blocks=2, fit_blocks=True),
        "Device()": device,
        "Device().compare()": device.compare(device),
        "Device().coverage()": device.coverage(prior),
        "predict()": stim_insitu.predict(fit, rounds=3, seed=1, **shots),
        "tune()": stim_insitu.tune(fit, events, flips),
        "logical_classes()": stim_insitu.logical_classes(stim_insitu.generate("steane")),
        "logical_fidelity()": stim_insitu.logical_fidelity(bases, stabilizers=bell, seed=1),
        "sliding_scale()": stim_insitu.sliding_scale(prior, shots=1000, seed=1),
        "report()": stim_insitu.report(fit),
        "sinter_decoders()": stim_insitu.sinter_decoders(),
        "demo()": stim_insitu.demo(seed=1),
    }


# Each run ends in the flag that writes its JSON file. Between them, they put a record in every list
# that such a file can hold. `demo` writes the file of `fit`.
_FLIPS = "--circuit c.stim --in loud.01 --obs_in flips.01 --seed 1"
_RUNS = [
    ("analyze", "analyze --circuit weak.stim --json_out"),
    ("fit", "fit --circuit c.stim --in loud.01 --device_out loud.json --json_out"),
    ("device", "fit --circuit c.stim --in calm.01 --device_out"),
    ("compare", "compare device.json loud.json --json_out"),
    ("check", "check --circuit c.stim --in calm.01 loud.01 --blocks 2 --fit_blocks --json_out"),
    ("check", "check --circuit c.stim --in crosstalk.01 --json_out"),
    ("check", "check --circuit c.stim --in stuck.01 --json_out"),
    ("check", "check --circuit c.stim --in drifting.01 --json_out"),
    ("tune", f"tune {_FLIPS} --dem_out tuned.dem --json_out"),
    ("predict", f"predict {_FLIPS} --rounds 3 --json_out"),
]


def _write_inputs():
    _memory(0.02).to_file("c.stim")
    stim_insitu.generate("repetition", distance=2).to_file("weak.stim")
    calm = _sample(_memory(0.01), 4000)[0]
    loud, flips = _sample(_memory(0.04), 4000)
    extra = np.random.default_rng(1).random(len(calm)) < 0.1
    crosstalk, stuck, drifting = calm.copy(), loud.copy(), calm.copy()
    crosstalk[:, [0, -1]] ^= extra[:, None]
    stuck[:, 0] = True
    drifting[:2000, 0] ^= extra[:2000]
    files = {"calm": calm, "loud": loud, "flips": flips}
    files |= {"crosstalk": crosstalk, "stuck": stuck, "drifting": drifting}
    for name, bits in files.items():
        np.savetxt(f"{name}.01", bits, fmt="%d", delimiter="")


def _json_facts():
    _write_inputs()
    for name, line in _RUNS:
        written = Path(f"{name}.json")
        assert stim_insitu.main(command_line_args=[*line.split(), written, "--quiet"]) == 0, line
        yield from key_facts(written.name, json.loads(written.read_text()))


def survey():
    """Every fact about the installed package, and the classes of its results."""
    facts, classes = set(name_facts()), set()
    for command in COMMANDS:
        facts.update(flag_facts(command, command_parser(command)))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        facts.update(_json_facts())
    with warnings.catch_warnings(action="ignore", category=stim_insitu.InsituWarning):
        for path, result in _results().items():
            facts.update(result_facts(path, result, classes))
    return facts, classes


def broken(released, current):
    """The released facts that no longer hold, and the new demands on released calls."""
    lost = {fact for fact in released - current if not fact.startswith("needs ")}
    demands = {fact for fact in current - released if fact.startswith("needs ")}
    return sorted(lost | {fact for fact in demands if f"call {fact.split()[1]}" in released})


if __name__ == "__main__":
    print("\n".join(sorted(survey()[0])))
