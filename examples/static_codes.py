"""The paper's four static codes: learned rates against true ones."""

import numpy as np
from paper_common import (
    COLOURS,
    SOLVERS,
    class_rates,
    error_bars,
    fault_rates,
    mean_error,
    paper_device,
    run_script,
    sample,
)

import stim_insitu

CODES = {
    "steane": "Steane [[7,1,3]]",
    "surface": "Surface [[9,1,3]]",
    "bicycle_72": "Bivariate bicycle [[72,12,6]]",
    "color_832": "Colour [[8,3,2]]",
}


def experiment(axes, quick, rng):
    """Learns four static codes from exact expectations and from 100,000 shots."""
    exact_rows, sampled_rows = [], []
    for panel, (name, title) in zip(axes, CODES.items(), strict=True):
        prior = stim_insitu.generate(name, p=0.015)
        errors = {key: [] for key in ("prior", *SOLVERS)}
        sigmas = {solver: [] for solver in SOLVERS}
        for _ in range(1 if quick else 30):
            device = paper_device(prior, rng)
            true, events = class_rates(device), sample(device, 100_000, rng)
            tables = {s: stim_insitu.fit(prior, events, solver=s).classes for s in SOLVERS}
            errors["prior"].append(mean_error(class_rates(prior), true))
            for solver, table in tables.items():
                errors[solver].append(mean_error(table.probability, true))
                sigmas[solver].extend(abs(table.probability - true) / table.stderr)
        sampled_rows.append(
            {"code": name}
            | {key: float(np.mean(values)) for key, values in errors.items()}
            | {f"{s} held": float(np.mean(np.array(sigmas[s]) < 1.96)) for s in SOLVERS}
        )

        counts = stim_insitu.expected_counts(device)
        exact = {solver: stim_insitu.fit(prior, counts, solver=solver) for solver in SOLVERS}
        row = {"code": name, "faults": len(fault_rates(prior)), "classes": len(true)}
        for solver, result in exact.items():
            row[f"{solver} classes"] = mean_error(result.classes.probability, true)
            row[f"{solver} Paulis"] = mean_error(fault_rates(result.circuit), fault_rates(device))
        exact_rows.append(row)

        x = np.arange(min(len(true), 30))
        panel.bar(x, true[x], color="0.85", label="true")
        found = exact["nonlinear"].classes.probability[x]
        panel.plot(x, found, "_", color=COLOURS["true"], label="nonlinear, exact expectations")
        for shift, (solver, table) in zip((-0.2, 0.2), tables.items(), strict=True):
            bars = table.probability[x, None] + table.stderr[x, None] * [0, -1.96, 1.96]
            error_bars(panel, x + shift, bars, solver, f"{solver}, 100,000 shots (95%)")
        panel.set(title=title, xlabel=f"class ({len(x)} of {len(true)})", ylabel="probability")
        panel.set_ylim(0, 1.65 * true[x].max())
    return {
        "Mean relative error from exact expectations": exact_rows,
        "Mean relative error of the classes from 100,000 shots, and the share of 95% intervals "
        "that held": sampled_rows,
    }


def main(command_line_args=None):
    return run_script(experiment, panels=(2, 2), command_line_args=command_line_args)


if __name__ == "__main__":
    main()
