"""The logical GHZ state on Steane blocks. The experiment's shots are not at hand: all is simulated.

The device has the paper's ratios between gate types, and each gate is off by a random factor.
"""

from dataclasses import asdict, astuple

import numpy as np
from paper_common import COLOURS, error_bars, run_script, sample, seed

import stim_insitu

BASES = ["ZZZZ", "XXXX", "XXYY", "XYXY", "XYYX", "YXXY", "YXYX", "YYXX", "YYYY"]
STABILIZERS = [["ZZ__", "_ZZ_", "__ZZ"], *([basis] for basis in BASES[1:])]
# Each verification block is one flag.
FLAGS = [range(12 + 4 * block, 16 + 4 * block) for block in range(4)]
SELECTIONS = {
    "all": {"decoder": "bposd", "max_decodes": 20_000},
    "no flag": {"decoder": "bposd", "max_decodes": 100_000, "flags": FLAGS},
    # A shot without detection events leaves nothing to decode.
    "no event": {"decoder": "vacuous", "postselection_mask": np.ones(28, bool)},
}


def gate_rates(panel, priors, devices, fits):
    """The mean rate of each gate type in the ZZZZ circuit."""

    def declared(circuit, tag):
        faults = stim_insitu.analyze(circuit).faults
        own = faults.take([each == tag for each in faults["tag"]])
        return float(own["prior"].sum() / len(set(own["channel"])))

    tags = fits["pooled"][0].kinds["tag"]
    rows = [
        {"gate": tag, "prior": declared(priors[0], tag), "true": declared(devices[0], tag)}
        for tag in tags
    ]
    x = np.arange(len(tags))
    panel.bar(tags, [row["true"] for row in rows], color="0.85", label="true")
    panel.plot(x, [row["prior"] for row in rows], "_", ms=16, color="0.4", label="prior")
    for shift, solver in zip((-0.15, 0.15), fits, strict=True):
        kinds = fits[solver][0].kinds
        bars = kinds.probability[:, None] + kinds.stderr[:, None] * [0, -1.96, 1.96]
        error_bars(panel, x + shift, bars, solver)
        for row, kind in zip(rows, kinds, strict=True):
            row |= {solver: kind["probability"], f"{solver} stderr": kind["stderr"]}
    panel.set(title="Gate types (simulated shots)", ylabel="mean error rate (95%)")
    return rows


def fidelities(panel, models, selections, rng):
    rows = []
    for place, selection in enumerate(selections):
        for shift, (name, sources) in zip((-0.15, 0, 0.15), models.items(), strict=True):
            state = stim_insitu.logical_fidelity(
                sources,
                stabilizers=STABILIZERS,
                method="direct",
                precision=0.4,
                seed=seed(rng),
                **SELECTIONS[selection],
            )
            kept = float(np.mean([each.value for each in state.acceptance]))
            rows.append({"shots kept": selection, "noise": name, "acceptance": kept})
            rows[-1] |= asdict(state.infidelity)
            label = name if place == 0 else "_nolegend_"
            error_bars(panel, place + shift, [astuple(state.infidelity)], name, label)
    panel.set_xticks(range(len(selections)), selections)
    panel.set(title="Logical GHZ state", xlabel="shots kept", ylabel="infidelity (95%)")
    panel.set(yscale="log", xlim=(-0.5, len(selections) - 0.5))
    return rows


def sliding(panel, models, shots, rng):
    """The infidelity of the unflagged shots of lowest cost, at the same share of each circuit."""
    shares = np.array([0.7, 0.8, 0.9, 0.95, 1.0])
    rows = [{"share kept": share} for share in shares.tolist()]
    # A mistake in ZZZZ turns the sign of 4 of the 16 stabilizers, and one in another basis of 1.
    costs = [2 * 4 / 16] + [2 / 16] * 8
    for name, sources in models.items():
        infidelity = np.zeros((3, len(shares)))
        for cost, source in zip(costs, sources, strict=True):
            points = stim_insitu.sliding_scale(
                source, decoder="bposd", flags=FLAGS, shots=shots, seed=seed(rng)
            )
            kept, *ends = np.array([(p.acceptance.value, *astuple(p.error_rate)) for p in points]).T
            # Adding the ends of the intervals errs on the wide side.
            infidelity += cost * np.array([np.interp(shares, kept / kept[-1], e) for e in ends])
        panel.plot(shares, 1 - infidelity[0], "o-", color=COLOURS[name], label=name)
        panel.fill_between(shares, *(1 - infidelity[1:]), color=COLOURS[name], alpha=0.1, lw=0)
        for row, (value, low, high) in zip(rows, infidelity.T.tolist(), strict=True):
            row |= {name: value, f"{name} +-": (high - low) / 2}
    panel.set(title="Sliding-scale detection", xlabel="share of unflagged shots", ylabel="fidelity")
    return rows


def experiment(axes, quick, rng):
    """Fits the nine GHZ circuits to 2,800 simulated shots each, and predicts the fidelity."""
    priors = [stim_insitu.generate("ghz", basis=basis) for basis in BASES]
    devices = stim_insitu.simulate_device(priors, seed=seed(rng))
    data = [(prior, sample(d, 2800, rng)) for prior, d in zip(priors, devices, strict=True)]
    # The paper fits each circuit by itself. Its analytic solver is the quicker one.
    solver = "analytic" if quick else "nonlinear"
    fits = {
        solver: [stim_insitu.fit(*pair, solver=solver, seed=seed(rng)) for pair in data],
        "pooled": stim_insitu.fit_jointly(data, seed=seed(rng)),
    }
    selections = ["no flag"] if quick else list(SELECTIONS)
    curves = {"true": devices, "prior": priors} | fits
    if quick:
        curves = {name: curves[name] for name in ("true", "pooled")}
    return {
        "Mean rate by gate type, from simulated shots": gate_rates(axes[0], priors, devices, fits),
        "Logical infidelity, with its 95% interval": fidelities(
            axes[1], {"true": devices} | fits, selections, rng
        ),
        "Logical infidelity on the sliding scale": sliding(
            axes[2], curves, 3000 if quick else 20_000, rng
        ),
    }


def main(command_line_args=None):
    return run_script(experiment, panels=(1, 3), command_line_args=command_line_args)


if __name__ == "__main__":
    main()
