"""The memory without resets: how finely its detection events resolve noise in time."""

import numpy as np
import stim
from paper_common import (
    COLOURS,
    SOLVERS,
    class_rates,
    mean_error,
    paper_device,
    run_script,
    sample,
)

import stim_insitu


def layer_means(circuit):
    """The mean rate of the one-qubit channels in each layer that has any, and of the two-qubit."""
    faults = stim_insitu.analyze(circuit).faults
    means = []
    for qubits in (1, 2):
        own = faults.take([len(each) == qubits for each in faults["qubits"]])
        layers = [own["layer"] == layer for layer in np.unique(own["layer"])]
        means.append(np.array([own["prior"][at].mean() * (4**qubits - 1) for at in layers]))
    return means


def errors(learned, device):
    one, two = map(mean_error, layer_means(learned), layer_means(device))
    classes = mean_error(class_rates(learned), class_rates(device))
    return {"classes": classes, "1Q layers": one, "2Q layers": two}


def with_rates(circuit, one_qubit, two_qubit):
    """The circuit with these rates in each of its layers."""
    result, layer = stim.Circuit(), 0
    for item in circuit.flattened():
        if item.name == "TICK":
            layer += 1
        rates = {"DEPOLARIZE1": one_qubit, "DEPOLARIZE2": two_qubit}.get(item.name)
        arguments = item.gate_args_copy() if rates is None else [rates[layer]]
        result.append(item.name, item.targets_copy(), arguments, tag=item.tag)
    return result


def spans(panel):
    classes = stim_insitu.analyze(stim_insitu.generate("memory", rounds=9)).classes
    panel.hist(classes["span"], np.arange(classes["span"].max() + 1) + 0.5, color="0.5", rwidth=0.9)
    panel.set(title="Classes in time, nine rounds", xlabel="layers spanned", ylabel="classes")
    one, two = np.bincount(classes["span"])[1:3].tolist()
    return [{"classes": len(classes), "in one layer": one, "in two layers": two}]


def steady(panel, prior, shots, rng):
    device = paper_device(prior, rng)
    rows = [{"solver": "prior", "shots": 0} | errors(prior, device)]
    for count in shots:
        events = sample(device, count, rng)
        for solver in SOLVERS:
            learned = stim_insitu.fit(prior, events, solver=solver).circuit
            rows.append({"solver": solver, "shots": count} | errors(learned, device))
    for solver in SOLVERS:
        for key, style in (("classes", "o-"), ("1Q layers", "v:"), ("2Q layers", "s--")):
            values = [row[key] for row in rows if row["solver"] == solver]
            panel.loglog(shots, values, style, color=COLOURS[solver], label=f"{solver}, {key}")
    panel.set(title="Steady noise", xlabel="shots", ylabel="mean relative error")
    return rows


def drifting(panel, memory, rng):
    start = np.array([[3e-4], [5e-3]]) * np.ones(memory.num_ticks + 1)
    # Steps are a tenth of the starting rate. A walk that would reach zero is drawn again.
    walks = np.zeros(start.shape)
    while walks.min() < 0.1:
        walks = 1 + 0.1 * rng.standard_normal(start.shape).cumsum(axis=1)
    prior, device = with_rates(memory, *start), with_rates(memory, *(start * walks))
    events, exact = sample(device, 10_000, rng), stim_insitu.expected_counts(device)
    rows = [{"solver": "prior", "shots": 0} | errors(prior, device)]
    panel.plot(layer_means(device)[1], color=COLOURS["true"], label="true")
    for shots, data, style in ((10_000, events, "o"), ("exact", exact, "+")):
        for solver in SOLVERS:
            learned = stim_insitu.fit(prior, data, solver=solver).circuit
            rows.append({"solver": solver, "shots": shots} | errors(learned, device))
            label = f"{solver}, {shots}"
            panel.plot(layer_means(learned)[1], style, ms=4, color=COLOURS[solver], label=label)
    panel.set(title="Random-walk drift", xlabel="layer of CX gates", ylabel="two-qubit error rate")
    return rows


def experiment(axes, quick, rng):
    """The memory's classes in time, its mean rates per layer, and drift within a shot."""
    memory = stim_insitu.generate("memory", rounds=3 if quick else 9)
    shots = (1000, 100_000) if quick else (1000, 10_000, 100_000, 1_000_000)
    return {
        "Classes of the nine-round memory": spans(axes[0]),
        "Mean relative error under steady noise": steady(axes[1], memory, shots, rng),
        "Mean relative error under drift": drifting(axes[2], memory, rng),
    }


def main(command_line_args=None):
    return run_script(experiment, panels=(1, 3), command_line_args=command_line_args)


if __name__ == "__main__":
    main()
