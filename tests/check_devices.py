"""Simulated devices that do what their model does not, for the tests of `check`."""

from dataclasses import replace
from functools import cache

import numpy as np
import stim
from lab import memory

import stim_insitu


@cache
def surface(distance=3, rounds=None, p=0.003, basis="z"):
    return memory(distance, rounds or distance, basis=basis, p=p)


@cache
def device(distance=3, scale=1.0, seed=1):
    return stim_insitu.simulate_device(surface(distance), scale=scale, seed=seed)


def sample(source, shots, seed=0):
    if isinstance(source, stim.Circuit):
        return source.compile_detector_sampler(seed=seed).sample(shots)
    return source.compile_sampler(seed=seed).sample(shots)[0]


def flipped(shots, detectors, probability, seed=0):
    """The shots with one more independent error."""
    fires = np.random.default_rng([seed, *detectors]).random(len(shots)) < probability
    result = shots.copy()
    result[np.ix_(fires, detectors)] ^= True
    return result


def with_bursts(shots, every=1000):
    """Shots of the distance-5 device, some at twenty times the noise, and the indices of those."""
    result, bursts = sample(device(5), shots), np.arange(7, shots, every)
    result[bursts] = sample(device(5, 20), len(bursts), 1)
    return result, bursts


def drifting(shots, rise, distance=3):
    """Shots in five runs, whose noise rises evenly by this share from the first to the last."""
    scales = 1 + rise * np.arange(5) / 4
    runs = [sample(device(distance, scale), shots // 5, k) for k, scale in enumerate(scales)]
    return np.vstack(runs), scales / scales.mean()


def failed(result):
    return {row["test"] for row in result.tests if row["verdict"] == "failed"}


def assert_quiet(result, *but):
    """No test comes near failing. The margin makes this hold for any seed."""
    assert min(p for test, p in result.p_values.items() if test not in but) > 1e-5, str(result)


@cache
def learned():
    """A fit of the distance-5 device, which spares a test the time to make its own."""
    return stim_insitu.fit(surface(5), sample(device(5), 20_000, 2))


def override(monkeypatch, module, **settings):
    """Changes some of a module's settings for one test."""
    monkeypatch.setattr(module, "SETTINGS", replace(module.SETTINGS, **settings))
