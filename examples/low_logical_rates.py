"""Logical error rates far below one in the number of shots, under code-capacity noise."""

import numpy as np
from paper_common import COLOURS, SOLVERS, ends, error_bars, paper_device, run_script, sample, seed

import stim_insitu

SHOTS = 3000


def experiment(axes, quick, rng):
    """Predicts the rates of surface codes from 3,000 shots, and what counting them would take."""
    distances, rows = np.array([3, 7] if quick else [3, 5, 7, 9]), []
    shown = {name: [] for name in ("true", *SOLVERS)}
    for distance in distances.tolist():
        prior = stim_insitu.generate("surface", distance=distance, basis="Z", p=1e-3)
        found = {name: [] for name in shown}
        for _ in range(1 if quick else 5):
            device = paper_device(prior, rng, spread=0.5, pauli_spread=0)
            events = sample(device, SHOTS, rng)
            fits = {solver: stim_insitu.fit(prior, events, solver=solver) for solver in SOLVERS}
            for name, source in ({"true": device} | fits).items():
                # One decoder serves for every rate, so that they differ only by the noise.
                options = {"decoder_dem": prior, "precision": 0.2, "seed": seed(rng)}
                found[name].append(ends(stim_insitu.predict(source, **options)))
        true = np.array(found["true"])[:, 0]
        for solver in SOLVERS:
            value, low, high = np.array(found[solver]).T
            error = np.sqrt(np.mean(np.log(value / true) ** 2))
            rows.append(
                {
                    "distance": distance,
                    "solver": solver,
                    "true rate": float(np.median(true)),
                    "predicted": float(np.median(value)),
                    "error factor": float(np.exp(error)),
                    "interval factor": float(np.median(np.sqrt(high / low))),
                    "held": f"{np.sum((low <= true) & (true <= high))} of {len(true)}",
                    # Counting has a relative error of 1 after one failure's worth of shots.
                    "shots to count": float(1 / np.median(true)),
                    # The error of a logarithm falls as the root of the shots.
                    "shots to learn": int(SHOTS * (error / np.log(2)) ** 2),
                }
            )
        for name, intervals in found.items():
            shown[name].append(intervals[0])

    axes[0].plot(distances, np.array(shown["true"])[:, 0], "_-", color="black", label="true")
    axes[1].plot(distances, [row["shots to count"] for row in rows[::2]], "ko-", label="counting")
    for shift, solver in zip((-0.12, 0.12), SOLVERS, strict=True):
        error_bars(axes[0], distances + shift, shown[solver], solver)
        needed = [row["shots to learn"] for row in rows if row["solver"] == solver]
        axes[1].plot(distances, needed, "o-", color=COLOURS[solver], label=solver)
    axes[0].set(title="From 3,000 shots", ylabel="logical error rate (95%)")
    axes[1].set(title="Shots for a relative error of 1", ylabel="shots")
    for panel in axes:
        panel.set(xlabel="distance", xticks=distances, yscale="log")
    return {"Logical error rates from 3,000 shots": rows}


def main(command_line_args=None):
    return run_script(experiment, panels=(1, 2), command_line_args=command_line_args)


if __name__ == "__main__":
    main()
