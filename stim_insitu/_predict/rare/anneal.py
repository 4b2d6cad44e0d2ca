"""One replica of the rare-event estimate: failing shots, followed from strong noise to the real.

This is waste-free sequential Monte Carlo (Dau and Chopin). At temperature `t`, from 0 to 1, symptom
`s` has the rate `r_s(t) = r_s exp(t a_s)`. With `P_t` the distribution of the sets of hits `x`,

    failure rate(t') / failure rate(t) = the mean of P_t'(x) / P_t(x) over the x that fail at t.

Markov chains sample those `x`. The ratio is each state's *importance*, and the chains of the next,
lower temperature start from states drawn by importance.
"""

import math
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Hashes, Ints, Ragged, sum_by
from stim_insitu._leakage.episodes import draw_hits
from stim_insitu._predict.rare.chains import Chains, ragged
from stim_insitu._predict.rare.poisson import PoissonNoise
from stim_insitu._predict.rare.settings import SETTINGS
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.work import Forecast, Work


@dataclass(frozen=True)
class StartLevel:
    """The temperature at which sampling finds failures, and their rate there."""

    temperature: float
    rate: float

    @property
    def shots_per_chain(self) -> float:
        """The shots that are sampled there for each chain to start from."""
        return 1 / max(self.rate, SETTINGS.start_failure_rate / 4)


@dataclass(frozen=True, eq=False)
class Replica:
    """Failing sets of hits whose importances add up to an estimate of the failure rate."""

    hits: Ragged
    seeds: Hashes
    importance: Floats


def temperature_exponents(poisson: PoissonNoise) -> Floats:
    """How fast the logarithm of each rate grows with the temperature: the `a_s` above.

    A power of the rates, unlike a multiple, keeps the order of the fault sets' probabilities.
    """
    return np.asarray(np.maximum(np.log(SETTINGS.hottest_rate / poisson.rates), 0))


def find_start(
    poisson: PoissonNoise,
    shot_decoder: ShotDecoder,
    work: Work,
    forecast: Forecast,
    rng: np.random.Generator,
) -> StartLevel:
    """Raises the temperature until about one shot in a hundred fails.

    If post-selection discards nearly all of those, the failures that it keeps are of another kind:
    long chains of errors, which can only be grown where each further error costs little. So the
    temperature is then raised until the detectors are busy.
    """
    exponents, shots = temperature_exponents(poisson), SETTINGS.start_shots
    temperature, best = 0.0, StartLevel(0.0, 0.0)
    while True:
        raised = poisson.rates * np.exp(temperature * exponents)
        rows = poisson.rows(draw_hits(raised, shots, rng), poisson.seeds(shots, rng))
        before = work.seconds
        failed = work.decode(shot_decoder.fails, rows)
        each = (work.seconds - before) / shots
        forecast.tell("the rare method will take at least", SETTINGS.fewest_decodes, each)
        rate = float(failed.mean())
        is_found = rate >= SETTINGS.start_failure_rate
        if rate > best.rate or is_found:
            best = StartLevel(temperature, rate)
        slope = float(raised @ exponents / raised.sum())
        if temperature >= 1 or slope == 0:
            return best
        if is_found:
            passing = float((shot_decoder.violations(rows[failed]) == 0).mean())
            busy = _busy_temperature(poisson, exponents) if passing < SETTINGS.ready_share else 0.0
            if temperature >= busy:
                return best
            temperature = busy
            continue
        # The expected number of hits grows by this factor: quickly while most shots have none.
        growth = 1.2 if raised.sum() > 0.2 else 3
        temperature = min(1.0, temperature + min(math.log(growth) / slope, 0.05))


def _busy_temperature(poisson: PoissonNoise, exponents: Floats) -> float:
    """The lowest of some temperatures at which a mean detector has `hits_per_detector`."""
    sizes, detectors = poisson.detectors.sizes, np.count_nonzero(poisson.symptoms_at.sizes)
    for temperature in np.linspace(0, 1, 101).tolist():
        events = (poisson.rates * np.exp(temperature * exponents)) @ sizes
        if events >= SETTINGS.hits_per_detector * detectors:
            return float(temperature)
    return 1.0


def _first_failures(
    poisson: PoissonNoise,
    shot_decoder: ShotDecoder,
    raised: Floats,
    shots: int,
    work: Work,
    rng: np.random.Generator,
) -> tuple[Ragged, Hashes]:
    size, parts, of_parts = poisson.noise.batch_size(float(raised.sum())), [], []
    for done in range(0, shots, size):
        hits = draw_hits(raised, min(size, shots - done), rng)
        seeds = poisson.seeds(len(hits), rng)
        failed = np.flatnonzero(work.decode(shot_decoder.fails, poisson.rows(hits, seeds)))
        parts.append(hits.take(failed))
        of_parts.append(seeds[failed])
    return Ragged.concatenate(parts), np.concatenate(of_parts)


def _systematic_resample(importance: Floats, size: int, rng: np.random.Generator) -> Ints:
    """`size` indices, each drawn in proportion to its importance."""
    marks = (np.arange(size) + rng.random()) * (importance.sum() / size)
    picks = np.searchsorted(np.cumsum(importance), marks)
    return np.asarray(np.minimum(picks, len(importance) - 1))


def _raise_penalty(violations: Ints, penalty: float) -> tuple[Floats, float]:
    """The states' log importance at the next penalty, and that penalty."""
    passes = violations == 0
    if passes.mean() > SETTINGS.passing_share or penalty > SETTINGS.max_penalty:
        return np.where(passes, 0.0, -np.inf), math.inf
    change = min(1.0, SETTINGS.step_spread / max(float(violations.std()), 1e-9))
    return np.asarray(-change * violations), penalty + change


def _cool(
    poisson: PoissonNoise, states: Ragged, exponents: Floats, temperature: float
) -> tuple[Floats, float]:
    """The states' log importance at the next temperature, and that temperature."""
    energies = sum_by(states.rows, exponents[states.values], len(states))
    # The second term keeps a step below a factor of about 2 in the rates of the hits.
    spread = max(float(energies.std()), 1.2 * energies.sum() / max(len(states.values), 1), 1e-9)
    change = temperature / math.ceil(temperature * spread / SETTINGS.step_spread)
    cooler = max(temperature - change, 0.0)
    before, after = ((poisson.rates * np.exp(t * exponents)).sum() for t in (temperature, cooler))
    return before - after - change * energies, cooler


def anneal(
    poisson: PoissonNoise,
    shot_decoder: ShotDecoder,
    start: StartLevel,
    size: int,
    steps: int,
    work: Work,
    rng: np.random.Generator,
) -> Replica:
    """One estimate, from `size` chains that take `steps` steps at each level."""
    exponents, temperature = temperature_exponents(poisson), start.temperature
    raised = poisson.rates * np.exp(temperature * exponents)
    shots = int(size * start.shots_per_chain)
    found, seeds = _first_failures(poisson, shot_decoder, raised, shots, work, rng)
    if not len(found):
        return Replica(found, seeds, np.zeros(0))
    counts, violations = found.sizes, shot_decoder.violations(poisson.rows(found, seeds))
    capacity = int(counts.max() + 6 * math.sqrt(counts.max())) + 16
    hits: Array = np.zeros((len(found), capacity), np.int32)
    hits[np.arange(capacity) < counts[:, None]] = found.values
    importance: Floats = np.ones(len(found))
    log_scale = -math.log(shots)
    chains = Chains(poisson, shot_decoder, size, capacity, work)
    # Post-selection is brought in as a growing penalty on violations. Infinite means strict.
    penalty = 0.0 if shot_decoder.selection.reads_detectors else math.inf
    while temperature > 0 or penalty < math.inf:
        total = importance.sum()
        if total == 0:
            break
        picks = _systematic_resample(importance, size, rng)
        states = hits[picks], counts[picks], violations[picks], seeds[picks]
        length = steps if penalty == math.inf else steps * SETTINGS.penalty_steps
        hits, counts, violations, seeds = chains.run(states, raised, penalty, length, rng)
        log_scale += math.log(total / len(counts))
        # Post-selection comes in first, while the noise is strong enough to complete a logical.
        if penalty < math.inf:
            logs, penalty = _raise_penalty(violations, penalty)
        else:
            logs, temperature = _cool(poisson, ragged(hits, counts), exponents, temperature)
            raised = poisson.rates * np.exp(temperature * exponents)
        top = float(logs.max()) if np.isfinite(logs.max()) else 0.0
        importance, log_scale = np.exp(logs - top), log_scale + top
    live = np.flatnonzero(importance)
    scaled = importance[live] * math.exp(log_scale)
    return Replica(ragged(hits[live], counts[live]), seeds[live], scaled)
