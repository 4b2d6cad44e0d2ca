"""The model of leakage: its agreement with `deltakit-stim`, and its speed.

Usage: python benchmarks/leakage.py [agreement] [speed]
"""

import sys
import time

import numpy as np
import stim
from common import memory, outside
from leakage_shots import deltakit_shots, uneven_rates
from scipy import sparse

from stim_insitu import Leakage, sample, with_leakage
from stim_insitu._base.arrays import Ragged
from stim_insitu._leakage.means.means import LeakageMeans
from stim_insitu._leakage.pairs import distant_pairs
from stim_insitu._leakage.summary import population
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.model import Model


def agreement(shots=100_000):
    circuit = memory(5, 10)
    rates, line = uneven_rates(circuit), Timeline(circuit)
    drawn = deltakit_shots(circuit.without_noise(), shots, **rates)
    singles = Ragged.from_lists([[d] for d in range(circuit.num_detectors)])
    sets = Ragged.concatenate([singles, distant_pairs(line, Model(circuit)).detectors])
    columns = np.packbits(drawn.events.T, axis=1)
    odd = [np.bitwise_count(np.bitwise_xor.reduce(columns[s])).sum() for s in sets.to_lists()]
    for name, flip in (("depolarized", 0.5), ("dephased (wrong)", 0)):
        leakage = Leakage.of(circuit.num_qubits, **rates, partner_phase=0.5, partner_flip=flip)
        means = np.exp(LeakageMeans.of_sets(line, sets).at(leakage).log_means)
        z = (1 - 2 * np.array(odd) / shots - means) / np.sqrt((1 - means**2) / shots)
        print(f"{name}: mean z^2 {np.mean(z**2):.2f} over {len(z)} detectors and distant pairs")
    counted = drawn.population > 0.001
    ratio = population(line, leakage)[counted] / drawn.population[counted]
    print(
        f"populations of 0.1% to {drawn.population.max():.1%}: ratio {ratio.min():.2f} to", end=""
    )
    print(f" {ratio.max():.2f}")


def windows_of(model):
    """For each class, its detectors and those that share the most classes with them: 8 in all."""
    classes = model.classes.take(np.arange(model.num_classes))
    holds = sparse.csr_array((np.ones(len(classes.values)), classes.values, classes.starts))
    scores = (holds @ (holds.T @ holds) + 1e6 * holds).toarray()
    return np.unique(np.sort(np.argsort(-scores, kind="stable")[:, :8]), axis=0)


def seconds(work, runs=3):
    """The least CPU time of some runs, of which the first compiles kernels, and their result."""
    times = []
    for _ in range(runs):
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return min(times), result


def time_one(name, circuit, model):
    rows, copies, stride = windows_of(model), None, 0
    if model.fold:
        period = model.fold.period
        in_body = (rows[:, 0] >= period.start) & (rows[:, 0] < period.end)
        copies, stride = np.where(in_body, period.copies, 1), period.detectors
        rows = rows + period.cut * (rows[:, :1] >= period.end)
    windows = Ragged.from_lists(rows.tolist())
    leakage = Leakage.of(circuit.num_qubits, gate=1e-3, seepage=0.06, partner_phase=0.3)
    building, means = seconds(
        lambda: LeakageMeans.of_windows(Timeline(circuit), windows, copies=copies, stride=stride)
    )
    weights = np.ones(256 * len(windows))
    evaluating, _ = seconds(lambda: means.at(leakage).gradient(weights), runs=10)
    writing, leaky = seconds(lambda: with_leakage(circuit, leakage))
    ours, _ = seconds(lambda: sample(leaky, 50_000, bit_packed=True))
    stims, _ = seconds(lambda: leaky.compile_detector_sampler().sample(50_000, bit_packed=True))
    print(
        f"{name}: {len(windows)} windows, compile {building:.2f} s, means and gradient "
        f"{1000 * evaluating:.0f} ms, write {writing:.2f} s, sample {ours / stims:.1f} x Stim"
    )


def speed():
    folder = outside("sycamore") / "surface_code_bX_d5_r11_center_5_5"
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    time_one("Sycamore d=5, 11 rounds", circuit, Model(circuit))
    circuit = memory(11, 25)
    time_one("folded d=11, 25 rounds", circuit, folded_model(circuit, when="possible"))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["agreement", "speed"]:
        {"agreement": agreement, "speed": speed}[part]()
