"""Circuits and leakage for the tests of `_leakage`."""

import numpy as np
import stim

from stim_insitu._base.arrays import Ragged
from stim_insitu._leakage.means.means import LeakageMeans
from stim_insitu._leakage.rates import NAMES, Leakage
from stim_insitu._leakage.timeline import Timeline

# Most kinds of operation, in a circuit without TICKs.
MIXED = stim.Circuit("""
    R 0 1 2 3
    MPP X0*X1*X2 !Z0*Z1
    REPEAT 2 {
        CXSWAP 0 3
        SWAP 0 3
        CX 1 3
        MR 3
        DETECTOR rec[-1] rec[-2]
        CX rec[-1] 3 rec[-1] 3 sweep[0] 2
        S 0 1 2
        MPAD 0
        MPP Y0*Y1*Y2
        DETECTOR rec[-1] rec[-5]
        SPP_DAG Z0*Z1
        SPP Z0*Z1
        S_DAG 0 1 2
        MZZ 0 1
        DETECTOR rec[-1] rec[-4]
    }
    MX 0 1 2
    OBSERVABLE_INCLUDE(0) rec[-1] rec[-2] rec[-3] rec[-5]
""")


def memory(code="surface_code:rotated_memory_z", distance=3, rounds=4, p=0.002):
    return stim.Circuit.generated(
        code,
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def without_resets(rounds):
    """A repetition code whose measure qubits are never reset."""
    body = "CX 0 1 2 3\nTICK\nCX 2 1 4 3\nTICK\nM(0.01) 1 3\nTICK\n"
    later = "DETECTOR rec[-2] rec[-6]\nDETECTOR rec[-1] rec[-5]\n"
    first = "DETECTOR rec[-2]\nDETECTOR rec[-1]\n"
    return stim.Circuit(f"R 0 1 2 3 4\n{(body + first) * 2}REPEAT {rounds - 2} {{\n{body}{later}}}")


def random_leakage(size, seed=0, scale=0.1, spread=True):
    """Every probability differs, and none is at a bound."""
    table = np.random.default_rng(seed).uniform(0.1, 0.45, (size, len(NAMES)))
    leakage = Leakage(table)
    leaks = {name: scale * leakage[name] for name in ("start", "gate", "measurement")}
    return leakage.replace(**leaks, spread=leakage["spread"] * spread)


def exact_means(circuit, leakage, sets):
    compiled = LeakageMeans.of_sets(
        Timeline(circuit), Ragged.from_lists(sets), spreading=leakage["spread"] > 0
    )
    return np.exp(compiled.at(leakage).log_means)


def small_sets(size, triples=100):
    """All single targets and pairs, and some triples."""
    rng = np.random.default_rng(0)
    pairs = [[a, b] for b in range(size) for a in range(b)]
    more = [sorted(rng.choice(size, 3, replace=False).tolist()) for _ in range(triples)]
    return [[a] for a in range(size)] + pairs + more


def largest_z(bits, sets, means):
    """The largest z-score of the sets' mean signs in the shots."""
    columns = np.packbits(bits.T, axis=1)
    odd = [np.bitwise_count(np.bitwise_xor.reduce(columns[each])).sum() for each in sets]
    errors = np.sqrt((1 - means**2 + 10 / len(bits)) / len(bits))
    return np.abs((1 - 2 * np.array(odd) / len(bits) - means) / errors).max()
