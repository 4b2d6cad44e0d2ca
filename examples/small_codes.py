"""The five-qubit code's logical classes, and the Steane code under uniformity constraints."""

import numpy as np
from paper_common import COLOURS, SOLVERS, fault_rates, paper_device, run_script, sample, seed

import stim_insitu


def five_qubit(panel, devices, rng):
    prior = stim_insitu.generate("five_qubit", p=3e-3)
    scores = {solver: [] for solver in SOLVERS}
    for index in range(devices):
        device = paper_device(prior, rng, pauli_spread=0.5)
        events, true = sample(device, 8000, rng), stim_insitu.logical_classes(device)
        for solver in SOLVERS:
            found = stim_insitu.logical_classes(stim_insitu.fit(prior, events, solver=solver))
            exact, learned = true.probabilities, found.probabilities
            ratios = {
                "classes": learned / exact,
                "correcting": found.optimal_error_rate.value / true.optimal_error_rate.value,
                "detecting": found.undetected_error_rate.value / true.undetected_error_rate.value,
            }
            score = {name: np.exp(np.median(abs(np.log(r)))) for name, r in ratios.items()}
            held = np.mean((found.low <= exact) & (exact <= found.high))
            scores[solver].append(score | {"held": held})
            if index == 0:
                panel.loglog(exact.flat, learned.flat, ".", color=COLOURS[solver], label=solver)
    panel.axline((1e-3, 1e-3), (1, 1), color="black", linewidth=0.5)
    panel.set(title="[[5,1,3]]: 64 logical classes, 8,000 shots", xlabel="true", ylabel="learned")
    return [
        {"solver": solver} | {key: float(np.mean([s[key] for s in own])) for key in own[0]}
        for solver, own in scores.items()
    ]


def steane(panel, devices, constraints, rng):
    prior, rows = stim_insitu.generate("steane", p=0.015), []
    methods = {f"{n} constraints": {"solver": "nonlinear", "uniformity": n} for n in constraints}
    for shots in (1000, 10_000, 100_000):
        distances = {name: [] for name in (*methods, "pooled")}
        for _ in range(devices):
            device = paper_device(prior, rng)
            counts = stim_insitu.count(prior, sample(device, shots, rng))
            for name, found in distances.items():
                result = stim_insitu.fit(prior, counts, seed=seed(rng), **methods.get(name, {}))
                errors = (fault_rates(result.circuit) - fault_rates(device)).reshape(7, 3)
                # A qubit's distribution includes the identity.
                found.append(np.mean(abs(errors).sum(axis=1) + abs(errors.sum(axis=1))) / 2)
        rows.append({"shots": shots} | {k: float(np.mean(v)) for k, v in distances.items()})
        values = [rows[-1][name] for name in methods]
        (line,) = panel.semilogy(constraints, values, "o-", label=f"{shots:,} shots")
        panel.axhline(rows[-1]["pooled"], color=line.get_color(), linestyle=":")
    panel.set(title="Steane: nonlinear, and pooled (dotted)", xticks=constraints)
    panel.set(xlabel="uniformity constraints", ylabel="total variation distance per qubit")
    return rows


def experiment(axes, quick, rng):
    """Learns the 64 logical classes of the five-qubit code, and tries uniformity constraints."""
    return {
        "Five-qubit code: error factors, and the share of the classes' 95% intervals that held": (
            five_qubit(axes[0], 8 if quick else 50, rng)
        ),
        "Steane code: total variation distance per qubit": steane(
            axes[1], 6 if quick else 12, (0, 21) if quick else (0, 7, 14, 21), rng
        ),
    }


def main(command_line_args=None):
    return run_script(experiment, panels=(1, 2), command_line_args=command_line_args)


if __name__ == "__main__":
    main()
