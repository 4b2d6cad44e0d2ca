"""`rare` on bivariate bicycle codes, beside direct sampling by Stim (docs/logical.md).

Usage: python benchmarks/rare_bicycle.py capacity [P [SHOTS]] | circuit_direct | circuit_rare
"""

import sys
import warnings

import common
import numpy as np
import stim
from rare_events import timed

from stim_insitu import predict
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._predict.rate_estimate import binomial

DECODER = "bplsd"


def own_basis(factor=0.4):
    """The [[72,12,6]] memory under weaker noise, without the other basis's detectors.

    With them the decoder takes about a hundred times as long, and direct sampling is out of reach.
    """
    circuit = stim.Circuit()
    path = common.outside("circuits") / "bivariate_bicycle_72.stim"
    for op in stim.Circuit.from_file(path).flattened():
        if stim.gate_data(op.name).is_noisy_gate:
            circuit.append(op.name, op.targets_copy(), [factor * p for p in op.gate_args_copy()])
        elif op.name != "DETECTOR" or op.gate_args_copy()[3] >= 3:
            circuit.append(op)
    return circuit


def null_space(matrix):
    """A basis of the kernel over GF(2)."""
    rows, height = np.hstack([matrix.T, np.eye(matrix.shape[1], dtype=int)]) % 2, len(matrix)
    for column in range(height):
        if len(ones := np.flatnonzero(rows[:, column])):
            rows[ones[1:]] ^= rows[ones[0]]
            rows = np.delete(rows, ones[0], axis=0)
    return rows[:, height:]


def bit_flips(length, p):
    """The code of x^3 + y + y^2 and y^3 + x + x^2 on a `length` by 6 torus, checked perfectly."""

    def shift(x, y):
        return np.kron(*(np.roll(np.eye(n, dtype=int), k, 1) for n, k in ((length, x), (6, y))))

    a, b = shift(3, 0) + shift(0, 1) + shift(0, 2), shift(0, 3) + shift(1, 0) + shift(2, 0)
    rows = checks = np.hstack([a, b])
    for candidate in null_space(np.hstack([b.T, a.T])):
        if (null_space(rows) @ candidate % 2).any():
            rows = np.vstack([rows, candidate])
    names = np.array([*(f"D{k}" for k in range(len(checks))), *(f"L{k}" for k in range(12))])
    return stim.DetectorErrorModel(
        "\n".join(f"error({p}) {' '.join(names[column == 1])}" for column in rows.T)
    )


def direct(dem, shots):
    decoder, sampler, failures = compile_decoder(DECODER, dem), dem.compile_sampler(seed=1), 0
    for done in range(10_000, shots + 1, 10_000):
        events, flips, _ = sampler.sample(10_000, bit_packed=True)
        failures += int((decoder.decode(events)[0] != flips).any(axis=1).sum())
        found = "{:.3g} ({:.3g} to {:.3g})".format(*binomial(failures, done))
        print(f"  direct: {found}, {failures} of {done:,}", end="\r", flush=True)
    print()


def rare(source, **options):
    found, seconds = timed(predict, source, decoder=DECODER, method="rare", seed=100, **options)
    print(
        f"  rare: {found}, {found.doubt}, {found.decodes:,} decodes in {seconds:.0f} s", flush=True
    )


def capacity(p=0.01, shots=140_000):
    """The [[144,12,12]] code."""
    dem = bit_flips(12, float(p))
    rare(dem, precision=0.3, max_decodes=400_000)
    if int(shots):
        print(f"  in {timed(direct, dem, int(shots))[1]:.0f} s")


def circuit_direct():
    print(f"  in {timed(direct, own_basis().detector_error_model(), 200_000)[1]:.0f} s")


def circuit_rare():
    circuit = own_basis()
    rare(circuit, decoder_dem=circuit.detector_error_model(), precision=0.4)


if __name__ == "__main__":
    NAMED = {each.__name__: each for each in (capacity, circuit_direct, circuit_rare)}
    if len(sys.argv) < 2 or sys.argv[1] not in NAMED:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    NAMED[sys.argv[1]](*sys.argv[2:])
