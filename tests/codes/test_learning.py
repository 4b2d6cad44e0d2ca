"""General noise is learned and written back as Stim that samples like the device."""

import numpy as np
import stim

from stim_insitu._codes.channels import add_channel
from stim_insitu._codes.generate import generate
from stim_insitu._codes.static import StaticCode
from stim_insitu._fit.fit import fit

SHOTS = 1_000_000


def rates(circuit, tag):
    """The unconditional probability of each fault with this tag, by its symptom."""
    dem = circuit.detector_error_model(approximate_disjoint_errors=True).flattened()
    errors = [error for error in dem if error.type == "error" and error.tag == tag]
    return np.array(
        [p for _, p in sorted((str(e.targets_copy()), e.args_copy()[0]) for e in errors)]
    )


def assert_learned(prior, device, tags):
    learned = fit(prior, device.compile_detector_sampler().sample(SHOTS)).circuit
    learned = stim.Circuit(str(learned))
    assert learned.without_noise().flattened() == prior.without_noise().flattened()
    for tag in tags:
        truth = rates(device, tag)
        assert len(truth) == 2
        # Five sigma, where other faults hide enough events to double the binomial sigma.
        margin = 5 * 2 * np.sqrt(truth / SHOTS)
        assert np.all(np.abs(rates(learned, tag) - truth) < margin)
        assert np.all(np.abs(rates(prior, tag) - truth) > margin)


def test_a_channel_that_spans_two_times():
    def circuit(first, second):
        faults = [(first, {8: "X4", 22: "X4"}), (second, {8: "Z4", 22: "Z3"})]
        return add_channel(generate("memory", rounds=4, p=0.002), faults, tag="echo")

    assert_learned(circuit(0.01, 0.01), circuit(0.03, 0.004), ["echo"])


def test_overlapping_static_channels():
    def circuit(a, b, c, d):
        channels = [{"X0*Z1": a, "Z0*X1": b}, {"Z1*X2*Y4": c, "Y1*X3": d}]
        return StaticCode.named("steane").circuit(channels, p=0.003, tags=["pair", "wide"])

    prior, device = circuit(0.01, 0.01, 0.01, 0.01), circuit(0.03, 0.004, 0.02, 0.04)
    assert_learned(prior, device, ["pair", "wide"])
