"""The channels of a circuit. Stim propagates one tagged error for each of their generators."""

import re

import numpy as np
import stim

from stim_insitu._base.arrays import Ints, Ragged, number, offsets, ranges
from stim_insitu._base.errors import InputError, command, option
from stim_insitu._base.gf2 import Span
from stim_insitu._model.limits import MAX_CHANNEL_RANK, check_size
from stim_insitu._model.read.dem_text import parse_targets
from stim_insitu._model.read.gauge import PERMISSION, Gauges, allows_gauge
from stim_insitu._model.read.roles import role_of
from stim_insitu._model.read.template import Block, Noise, Origin, Template, link_paulis
from stim_insitu._model.tables import Channels, Faults


def read_channels(
    circuit: stim.Circuit, template: Template, bytes_per_fault: int
) -> tuple[Channels, Faults, Gauges | None]:
    """Unrolls the template into one entry per channel and per fault, reduced by any gauges."""
    root, origins = template.root, template.origins
    check_size(
        faults=root.faults,
        detectors=circuit.num_detectors,
        observables=circuit.num_observables,
        operations=root.operations,
        qubits=circuit.num_qubits,
        bytes_per_fault=bytes_per_fault,
    )
    origin, layer, link, _ = _unroll(root)
    generators, gauges = _propagate(circuit, template), Gauges.of(circuit)
    if gauges is not None:
        generators = gauges.reduced(generators)
    rank = np.array([o.rank for o in origins], np.int64)[origin[link == 0]]
    if any(o.scattered for o in origins):
        generators = generators.take(_by_channel(origins, origin, link))
    origin, layer = origin[link == 0], layer[link == 0]

    # The channels of one instruction differ only in their qubits, so one stands for them all.
    instruction = number([id(o.priors) for o in origins])[1]
    examples = _first_of_each(origins, instruction)
    stated = Ragged.from_lists([o.slots for o in examples])
    paulis, pauli = number(
        [p for o in examples for p in (link_paulis(o) if o.link_tags else o.paulis)]
    )
    prior = np.array([p for o in examples for p in o.priors], np.float64)
    sizes, first = stated.sizes[instruction[origin]], stated.starts[instruction[origin]]
    entry = ranges(first, sizes)
    channel, slot = np.repeat(np.arange(len(origin)), sizes), stated.values[entry]
    chains = np.flatnonzero(np.array([bool(o.link_tags) for o in origins], bool)[origin])
    generators = _reduce_chains(chains, generators, rank, slot, offsets(sizes))
    keep = prior[entry] > 0
    entry, channel, slot = entry[keep], channel[keep], slot[keep]

    kinds, kind = number([o.kind for o in examples])
    kind = kind[instruction]
    pairs = list(zip(kind.tolist(), origins, strict=True))
    setting = number([(k, o.after, o.before_measurement, o.rank) for k, o in pairs])[1]
    role_names, role = number(
        [f"{o.kind} {role_of(o, template)}" for o in _first_of_each(origins, setting)]
    )
    channels = Channels(
        kinds=kinds,
        kind=kind[origin],
        qubits=Ragged.from_lists([o.qubits for o in origins]).take(origin),
        layer=layer,
        origin=origin,
        site=number([(k, o.qubits) for k, o in pairs])[1][origin],
        role=role[setting[origin]],
        role_names=role_names,
        rank=rank,
        generators=generators,
    )
    position = entry - first[channel]
    return channels, Faults(paulis, pauli[entry], channel, position, slot, prior[entry]), gauges


def _first_of_each(origins: list[Origin], group: Ints) -> list[Origin]:
    return [origins[index] for index in np.unique(group, return_index=True)[1].tolist()]


def _unroll(block: Block) -> tuple[Ints, Ints, Ints, int]:
    """The origin, layer and link of each channel or link in time order, and the TICKs in all."""
    parts: list[Ints] = []
    rows: list[tuple[int, int, int, int]] = []
    ticks = 0
    for node in block.nodes:
        if isinstance(node, Noise):
            rows.append((node.origins.start, ticks, node.link, len(node.origins)))
        elif isinstance(node, Block):
            origin, layer, link, inner = _unroll(node)
            parts += [_by_origin(rows), np.c_[origin, layer + ticks, link]]
            rows, ticks = [], ticks + inner
        else:
            ticks += node.startswith("TICK")
    once = np.concatenate([*parts, _by_origin(rows)])
    table = np.tile(once, (block.repeat, 1))
    table[:, 1] += np.arange(len(table)) // max(1, len(once)) * ticks
    return table[:, 0], table[:, 1], table[:, 2], ticks * block.repeat


def _by_origin(runs: list[tuple[int, int, int, int]]) -> Ints:
    """A row for each origin, from the first origin, layer, link and length of each run."""
    table = np.array(runs, np.int64).reshape(-1, 4)
    rows = np.repeat(table[:, :3], table[:, 3], axis=0)
    rows[:, 0] = ranges(table[:, 0], table[:, 3])
    return rows


def _by_channel(origins: list[Origin], origin: Ints, link: Ints) -> Ints:
    """The order that gathers each chain's probes, which other channels' may stand between."""
    opened: dict[int, int] = {}
    owners = []
    for at, (o, k) in enumerate(zip(origin.tolist(), link.tolist(), strict=True)):
        if k == 0:
            opened[o] = at
        owners += [opened[o]] * (1 if origins[o].link_tags else origins[o].rank)
    return np.argsort(owners, kind="stable")


def _propagate(circuit: stim.Circuit, template: Template) -> Ragged:
    """What each probe flips, in time order."""
    text = "".join(template.probe_text(template.root))
    num_probes = text.replace("%%", "").count("%d")
    try:
        probed = stim.Circuit(text % tuple(range(num_probes)))
        dem = probed.detector_error_model(allow_gauge_detectors=allows_gauge(circuit))
    except (ValueError, IndexError) as error:
        cause = str(error).strip().split("\n\n")[0].splitlines()[0]
        if "non-deterministic" not in cause:
            raise InputError(f"Stim cannot analyse the circuit: {cause}") from None
        culprits = dict.fromkeys(re.findall(r"^\s+([DL]\d+)\b", str(error), re.MULTILINE))
        gauge = ""
        if "observables" not in cause:
            allow = option("--allow_gauge_detectors", "allow_gauge_detectors=True")
            gauge = (
                f" If they are random on purpose, pass {allow}, or start the circuit with the "
                f"line {PERMISSION}."
            )
        raise InputError(
            f"{cause} Without noise, a detector or observable must always give the same value, "
            f"and {', '.join(list(culprits)[:5]) or 'one'} does not. Correct its rec targets, "
            f"or remove the detectors and let {command('annotate')} find them.{gauge}"
        ) from None
    return probe_symptoms(dem, circuit.num_detectors, num_probes)


def probe_symptoms(dem: stim.DetectorErrorModel, num_detectors: int, num_probes: int) -> Ragged:
    """What each probe flips, from a flat DEM of errors of 0.125 tagged with their numbers."""
    # Each line becomes its tag, as if that were a piece of its own, and then its targets.
    lines = "\n".join([*re.findall(r"^error\[(\d+\]\(0\.125\).*)", str(dem), re.MULTILINE), ""])
    pieces, _ = parse_targets(lines.replace("](0.125)", "^"), num_detectors)
    probe = pieces.values[pieces.starts[:-1:2]]
    flips = pieces.take(np.arange(1, len(pieces), 2))
    return Ragged.from_pairs(probe[flips.rows], flips.values, num_probes)


def _reduce_chains(chains: Ints, probes: Ragged, rank: Ints, slot: Ints, first: Ints) -> Ragged:
    """Keeps an independent set of each chain's links as generators. Sets `rank` and `slot`."""
    if not len(chains):
        return probes
    hashes, start = probes.hashes().tolist(), offsets(rank)
    keep = np.ones(len(probes), bool)
    for channel in chains.tolist():
        basis = Span(0, int.bit_length)
        for link in range(rank[channel]):
            rest, mask = basis.reduce(hashes[start[channel] + link])
            if rest:
                own = 1 << len(basis)
                basis.add(rest, mask | own)
                mask = own
            if len(basis) > MAX_CHANNEL_RANK:
                raise InputError(
                    f"A chain of {rank[channel]} E and ELSE_CORRELATED_ERROR instructions has "
                    f"more than {MAX_CHANNEL_RANK} faults with independent effects, which is the "
                    "limit. Split it into shorter chains, or write its faults as separate E."
                )
            keep[start[channel] + link], slot[first[channel] + link] = bool(rest), mask
        rank[channel] = len(basis)
    return probes.take(np.flatnonzero(keep))
