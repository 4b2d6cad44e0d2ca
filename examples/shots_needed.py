"""The shots that a fixed precision needs, by code size and by solver."""

import numpy as np
from paper_common import COLOURS, class_rates, mean_error, paper_device, run_script, sample
from scipy import sparse

import stim_insitu

PRECISION = 0.1


def by_distance(panel, quick, rng):
    """The shots for a mean relative error of `PRECISION`, from a line through the log errors."""
    rows, shots = [], (30_000, 300_000) if quick else (30_000, 100_000, 300_000)
    for distance in (5, 11) if quick else (3, 5, 7, 11, 15, 23):
        prior = stim_insitu.generate("surface", distance=distance, p=0.005)
        errors = {"nonlinear": [], "analytic": [], "pooled": []}
        # Small codes have few classes to average over, so they get more devices.
        for _ in range(1 if quick else max(1, 100 // distance**2)):
            device = paper_device(prior, rng)
            true = class_rates(device)
            counts = [stim_insitu.count(prior, sample(device, n, rng)) for n in shots]
            for solver, found in errors.items():
                results = [stim_insitu.fit(prior, each, solver=solver) for each in counts]
                found.append([mean_error(result.classes.probability, true) for result in results])
        rows.append({"distance": distance, "classes": len(true)})
        for solver, found in errors.items():
            line = np.polyfit(np.log(np.mean(found, axis=0)), np.log(shots), 1)
            rows[-1][solver] = int(np.exp(np.polyval(line, np.log(PRECISION))).round(-2))
    for solver in errors:
        points = [(row["distance"], row[solver]) for row in rows]
        panel.plot(*zip(*points, strict=True), "o-", color=COLOURS[solver], label=solver)
    panel.set(title="Surface codes", xlabel="distance", ylabel="shots for a mean error of 10%")
    panel.set(ylim=(0, None), xticks=[row["distance"] for row in rows])
    return rows


class EarlyStoppedDescent:
    """The paper's gradient descent on its linear equations, which it stops before it overfits."""

    def __init__(self, prior):
        analysis = stim_insitu.analyze(prior)
        self.parities = analysis.parities["detectors"]
        classes = [set(detectors) for detectors in analysis.classes["detectors"]]
        flips = [[len(c & parity) % 2.0 for c in classes] for parity in map(set, self.parities)]
        self.flips = sparse.csr_array(flips)
        self.start = np.log1p(-2 * analysis.classes["prior"])
        self.step = 1 / np.linalg.norm(flips, 2) ** 2

    def path(self, events, steps):
        """The classes' probabilities at the prior and after each step."""
        odd = np.array([np.logical_xor.reduce(events[:, p], axis=1).mean() for p in self.parities])
        logs, path = np.log1p(-2 * odd), [self.start]
        ahead = self.start
        for k in range(steps):
            gradient = (self.flips @ ahead - logs) @ self.flips
            path.append(np.minimum(ahead - self.step * gradient, 0))
            ahead = path[-1] + k / (k + 3) * (path[-1] - path[-2])  # Nesterov's momentum.
        return -np.expm1(path) / 2


def by_solver(panel, name, prior, shots, devices, rng):
    """Each solver's error. As in the paper, another device's known noise sets where to stop."""
    descent, rows = EarlyStoppedDescent(prior), []
    for count in shots:
        known = paper_device(prior, rng)
        path, true = descent.path(sample(known, count, rng), 500), class_rates(known)
        steps = int(np.argmin([mean_error(rates, true) for rates in path]))
        errors = {key: [] for key in ("prior", "analytic", "linear", "stopped", "pooled")}
        for _ in range(devices):
            device = paper_device(prior, rng)
            true, events = class_rates(device), sample(device, count, rng)
            found = {"prior": class_rates(prior), "stopped": descent.path(events, steps)[-1]}
            for solver in ("analytic", "linear", "pooled"):
                found[solver] = stim_insitu.fit(prior, events, solver=solver).classes.probability
            for key, rates in found.items():
                errors[key].append(mean_error(rates, true))
        rows.append({"code": name, "shots": count, "steps": steps})
        rows[-1] |= {key: float(np.mean(values)) for key, values in errors.items()}
    for key in errors:
        panel.loglog(shots, [row[key] for row in rows], "o-", color=COLOURS[key], label=key)
    panel.set(title=name, xlabel="shots", ylabel="mean relative error of a class")
    return rows


def experiment(axes, quick, rng):
    """The shots needed at distance 3 to 23, and optimisation against the analytic solver."""
    distance = 5 if quick else 23
    surface = stim_insitu.generate("surface", distance=distance, p=0.005)
    bicycle = stim_insitu.generate("bicycle_72", p=0.005)
    shots = (1000, 100_000) if quick else (1000, 10_000, 30_000, 300_000)
    sizes = by_distance(axes[0], quick, rng)
    solvers = by_solver(axes[1], f"surface d={distance}", surface, shots, 1, rng)
    solvers += by_solver(axes[2], "bicycle_72", bicycle, shots, 1 if quick else 3, rng)
    return {
        "Shots for a mean relative error of 10%": sizes,
        "Mean relative error of the classes": solvers,
    }


def main(command_line_args=None):
    return run_script(experiment, panels=(1, 3), command_line_args=command_line_args)


if __name__ == "__main__":
    main()
