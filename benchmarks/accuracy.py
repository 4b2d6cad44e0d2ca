"""How well the default solver learns simulated devices, and whether its error bars hold.

    python benchmarks/accuracy.py [PART ...] [--devices 20] [--first_seed 5000]

The test device is the distance 5, five-round memory at p = 0.003, made uneven by `simulate_device`.
The error is the mean over classes of |estimate - truth| / truth, and the coverage is the share of
rates within 1.96 standard errors of the truth.
"""

import numpy as np
import stim
from common import mean_and_error, memory, outside, run_parts, stims_dem, sycamore, wrong

import stim_insitu
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with

PRIOR = memory(5)


def true_rates(prior, device):
    """The device's rates, in the rows that a fit of the prior has."""
    model, channels = Model(device), Model(prior).channels
    totals = model.sum_by_channel(model.faults.prior)
    return {
        "classes": probability_of(model.class_weights(model.faults.prior)[: model.num_classes]),
        "channels": totals,
        "sites": np.bincount(channels.site, totals) / np.bincount(channels.site),
        "kinds": np.bincount(channels.kind, totals) / np.bincount(channels.kind),
    }


def counts(device, shots, seed, prior=PRIOR):
    events = device.compile_detector_sampler(seed=seed).sample(shots, bit_packed=True)
    return stim_insitu.count(prior, events, bit_packed=True)


def error(result, truth, column="probability"):
    return np.mean(np.abs(result.classes[column] / truth["classes"] - 1))


def with_sites(circuit, factors):
    """The circuit with each site multiplied by its factor."""
    model = Model(circuit)
    rates = model.faults.prior * factors[model.channels.site[model.faults.channel]]
    rates /= np.maximum(model.sum_by_channel(rates) / 0.3, 1)[model.faults.channel]
    return stim.Circuit(circuit_text_with(model, rates))


def table(make_device, seeds, prior=PRIOR, all_shots=(1000, 10_000, 100_000)):
    devices = [make_device(seed) for seed in seeds]
    truths = [true_rates(prior, device) for device in devices]
    for shots in all_shots:
        rows = []
        for seed, device, truth in zip(seeds, devices, truths, strict=True):
            data = counts(device, shots, seed, prior)
            result = stim_insitu.fit(prior, data)
            row = {"pooled": error(result, truth), "prior": error(result, truth, "prior")}
            row["analytic"] = error(stim_insitu.fit(prior, data, solver="analytic"), truth)
            for name, rates in truth.items():
                fitted = getattr(result, name)
                row[name] = np.mean(abs(fitted["probability"] - rates) <= 1.96 * fitted["stderr"])
            rows.append(row)
        print(f"{shots:>7} shots", *(f"{k} {mean_and_error([r[k] for r in rows])}" for k in row))


def device(seeds):
    """Error and coverage on the test device."""
    table(lambda seed: stim_insitu.simulate_device(PRIOR, seed=seed), seeds)


def rounds_differ(seeds):
    """The same, with every channel drawn anew."""
    table(lambda seed: stim_insitu.simulate_device(PRIOR, every_channel=True, seed=seed), seeds)


def wrong_idling(seeds):
    """The same, with every channel drawn anew, and idling at four times its prior."""
    idle = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=5, rounds=5,
        after_clifford_depolarization=0.003, before_round_data_depolarization=0.012,
        before_measure_flip_probability=0.003, after_reset_flip_probability=0.003,
    )  # fmt: skip
    table(lambda seed: stim_insitu.simulate_device(idle, every_channel=True, seed=seed), seeds)


def heavy_tails(seeds):
    """The same, with each site's log factor half of a Student t of three degrees of freedom."""
    sites = Model(PRIOR).channels.site.max() + 1

    def make(seed):
        even = with_sites(PRIOR, np.exp(0.5 * np.random.default_rng(seed).standard_t(3, sites)))
        return stim_insitu.simulate_device(even, spread=0, seed=seed)

    table(make, seeds)


def wrong_prior(seeds):
    """The error at 10,000 shots from a prior ten times off, over that from the right one."""
    ratios = []
    for seed in seeds:
        truth = true_rates(PRIOR, made := stim_insitu.simulate_device(PRIOR, seed=seed))
        data = counts(made, 10_000, seed)
        errors = [error(stim_insitu.fit(memory(5, p=p), data), truth) for p in (3e-3, 3e-2, 3e-4)]
        ratios.append(np.divide(errors[1:], errors[0]))
    print("too high {}, too low {}".format(*map(mean_and_error, np.transpose(ratios))))


def decoding(seeds):
    """Mistakes in 200,000 fresh shots a device at spread 1.0, with a fit of 1,000 shots."""
    total = np.zeros(3, int)
    for seed in seeds[:8]:
        made = stim_insitu.simulate_device(PRIOR, spread=1.0, seed=seed)
        # Stim's own decomposition decodes worse than ours, which would flatter the fit.
        dems = [
            stim_insitu.fit(c, stim_insitu.expected_counts(c), solver="analytic").dem
            for c in (PRIOR, made)
        ]
        dems.append(stim_insitu.fit(PRIOR, counts(made, 1000, seed)).dem)
        shots = stims_dem(made).compile_sampler(seed=seed + 1).sample(200_000)[:2]
        total += [wrong(dem, *shots).sum() for dem in dems]
    prior, truth, learned = total
    print(f"prior {prior}, truth {truth}, fit {learned}: {(prior - learned) / (prior - truth):.0%}")


def broken_gate(seeds):
    """One two-qubit site of the test device at ten times its prior."""
    channels, rows = Model(PRIOR).channels, []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        channel = rng.choice(np.flatnonzero(channels.qubits.sizes == 2))
        site, made = channels.site[channel], stim_insitu.simulate_device(PRIOR, seed=seed)
        model = Model(made)
        rates = model.faults.prior.copy()
        rates[channels.site[model.faults.channel] == site] *= (
            0.03 / model.sum_by_channel(rates)[channel]
        )
        made = stim.Circuit(circuit_text_with(model, rates))
        first = stim_insitu.fit(PRIOR, counts(made, 2000, seed)).unusual_sites[0]
        rate = stim_insitu.fit(PRIOR, counts(made, 10_000, seed)).sites["probability"][site]
        rows.append((list(first["qubits"]) == list(channels.qubits[channel]), abs(rate / 0.03 - 1)))
    first, off = np.transpose(rows)
    print(f"first from 2,000 shots in {first.sum():.0f} of {len(first)}")
    print(f"within 30% at 10,000 in {(off < 0.3).sum()}, at worst {off.max():.0%} off")


def outside_circuits(seeds):
    """Error from 100,000 shots on circuits that others wrote."""
    for path in sorted(outside("circuits").glob("*.stim")):
        prior = stim.Circuit.from_file(path)
        truth = true_rates(prior, made := stim_insitu.simulate_device(prior, seed=seeds[0]))
        result = stim_insitu.fit(prior, counts(made, 100_000, seeds[0], prior))
        held = abs(result.classes["probability"] - truth["classes"]) / result.classes["stderr"]
        print(
            f"{path.stem}: prior {error(result, truth, 'prior'):.3f}, "
            f"pooled {error(result, truth):.3f}, coverage {np.mean(held <= 1.96):.3f}, "
            f"consistent {result.consistent}"
        )


def seed_of_fit(seeds):
    """How the fit's own seed moves Sycamore's mean CZ error, and its standard error."""
    for folder, circuit, events, _ in sycamore():
        data = stim_insitu.count(circuit, events)
        kinds = [stim_insitu.fit(circuit, data, seed=seed).kinds for seed in seeds[:5]]
        rows = [table[list(table["instruction"]).index("DEPOLARIZE2")] for table in kinds]
        rates, errors = (np.array([row[key] for row in rows]) for key in ("probability", "stderr"))
        print(
            f"{folder.name}: the rate by {rates.std(ddof=1) / errors.mean():.2f} standard errors, "
            f"the standard error by {errors.std(ddof=1) / errors.mean():.0%}",
            flush=True,
        )


if __name__ == "__main__":
    parts = (device, rounds_differ, wrong_idling, heavy_tails, wrong_prior, decoding, broken_gate)
    run_parts(__doc__, (*parts, outside_circuits, seed_of_fit), devices=20, first_seed=5000)
