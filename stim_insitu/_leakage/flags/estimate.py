"""Each qubit's rates of leaking and returning, from flags alone.

A flag shows the state of a qubit's chain, so the flags of one qubit are a Markov chain too. Their
exact likelihood is a product of binomials: for each stretch of steps from one measurement to the
next, the chance of a flag at its end, given a flag or none at its start. Rates are pooled by

    logit(rate[qubit, name]) ~ Normal(mean[name], spread[name]^2).

Fisher scoring finds the posterior's mode, MacKay's update the spreads, and Laplace's approximation
the errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from stim_insitu._base.arrays import Array, Bools, Floats
from stim_insitu._base.errors import InputError, warn
from stim_insitu._leakage.flags.counts import FlagCounts, previous_reads, single_reads
from stim_insitu._leakage.flags.likelihood import SEEN, Stretches
from stim_insitu._leakage.rates import NAMES, RESET, SEEPAGE, Leakage, with_spare_qubits
from stim_insitu._leakage.summary import stands_for_reloading
from stim_insitu._leakage.sweep import RESET_STEP
from stim_insitu._leakage.timeline import Timeline


@dataclass(frozen=True)
class FlagSettings:
    """The priors, on the scale of logits. None was chosen on data."""

    # Where flags cannot tell, an episode lasts until a reset, as a lost atom's does.
    seepage: float = 1e-3
    reset: float = 0.999
    # The three ways to leak are centred on the new flags an operation, within a factor of 7 or so.
    # Devices differ far more in how qubits return.
    mean_sigmas: tuple[float, ...] = (2.0, 2.0, 2.0, 4.0, 4.0)
    # The qubits differ by a factor of two or so. That counts as one qubit's evidence.
    spread: float = 0.7
    # Episodes that end unseen are taken as few on a qubit that is measured this often, in rounds.
    longest_gap: float = 3.0
    max_steps: int = 300
    tolerance: float = 1e-4


SETTINGS = FlagSettings()


@dataclass(frozen=True, eq=False)
class FlagFit:
    """What `fit_flags` returns. Arrays have a row for each qubit, and a column for each of `names`.

    Attributes:
        leakage: The rates. Flags say nothing of what a leaked qubit does to its partners, so the
            other probabilities have the defaults of `Leakage.of`: its gates are skipped.
        stderr: The standard errors of the rates.
        decided_by: `data` where the flags at least halve the prior's variance, else `prior`.
        log_deviations: Joint draws of the errors of the rates' logarithms, along a last axis.
        counts: The flags' counts.
    """

    leakage: Leakage
    stderr: Floats
    decided_by: Array
    log_deviations: Floats
    counts: FlagCounts

    names = NAMES[:SEEN]

    def __repr__(self) -> str:
        return f"FlagFit({self.leakage!r}, from {self.counts.num_shots:,} shots)"


def on_more_qubits(found: FlagFit, num_qubits: int) -> FlagFit:
    """The same on a circuit that has gained qubits, of which the flags say nothing."""

    def padded(rows: Array, value: float | str) -> Array:
        return np.concatenate([rows, np.full((num_qubits - len(rows), *rows.shape[1:]), value)])

    return FlagFit(
        with_spare_qubits(found.leakage, num_qubits),
        padded(found.stderr, 0.0),
        padded(found.decided_by, "prior"),
        padded(found.log_deviations, 0.0),
        found.counts,
    )


def settled(found: FlagFit, line: Timeline) -> Bools:
    """The rates that detection events would not improve on.

    A qubit that is seldom measured may leak often and return, or seldom and stay. Unless the flags
    show its seepage they cannot tell which, and the detection events must.
    """
    reads = np.bincount(line.qubit[single_reads(line)], minlength=line.num_qubits)
    shows_seepage = found.decided_by[:, SEEPAGE] == "data"
    is_watched = (reads > 0) & (shows_seepage | (reads * SETTINGS.longest_gap >= line.num_rounds))
    result = np.tile(is_watched[:, None], SEEN)
    result[:, RESET] = True
    return result


def estimate_from_flags(
    line: Timeline, counts: FlagCounts, rng: np.random.Generator, draws: int = 256
) -> FlagFit:
    """The posterior of the chains' rates. A qubit that is never measured alone gets the mean."""
    counts.require_for(previous_reads(line))
    if not len(single_reads(line)):
        raise InputError(
            "The circuit measures no qubit by itself, so no flag says which qubit has leaked. "
            "Leave the flags out, and the leakage is fitted to the detection events."
        )
    stretches = Stretches(line, counts)
    centre = logit([*[stretches.rate_per_step()] * 3, SETTINGS.seepage, SETTINGS.reset])
    rates, sigmas, by_data, deviations = _posterior(stretches, centre, line.num_qubits, rng, draws)
    rates[np.diff(line.starts) == 0] = Leakage.of(1).table[0, :SEEN]
    leakage = Leakage.of(len(rates), **dict(zip(FlagFit.names, rates.T, strict=True)))
    if (stands_for_reloading(line, leakage)[:-1] & (line.kind[1:] == RESET_STEP)).any():
        warn(
            "Qubits seem to be lost at resets, as when atoms are reloaded. The model has no such "
            "step, and imitates it by a high rate of leaking at measurements that resets nearly "
            "always undo. Only the product `measurement * (1 - reset)` has a meaning."
        )
    return FlagFit(
        leakage,
        rates * (1 - rates) * sigmas,
        np.where(by_data, "data", "prior"),
        deviations * (1 - rates)[..., None],
        counts,
    )


def _posterior(
    stretches: Stretches, centre: Floats, qubits: int, rng: np.random.Generator, draws: int
) -> tuple[Floats, Floats, Bools, Floats]:
    """The rates, their logits' errors, whether the data decided them, and draws of those errors."""
    mean_precision = np.array(SETTINGS.mean_sigmas) ** -2
    mean, own = centre.copy(), np.zeros((qubits, SEEN))
    precision = np.full(SEEN, SETTINGS.spread**-2)

    def log_prior(mean: Floats, own: Floats) -> float:
        return -float(mean_precision @ (mean - centre) ** 2 + (own**2 @ precision).sum()) / 2

    value, gradient, information = stretches.score(mean + own)
    for _ in range(SETTINGS.max_steps):
        # The qubits are coupled through the means alone, which a Schur complement solves for.
        local = np.linalg.inv(information + np.diag(precision))
        taken = local @ information
        shared = np.linalg.inv(np.diag(mean_precision) + precision[:, None] * taken.sum(axis=0))
        own_slope = gradient - precision * own
        mean_slope = gradient.sum(axis=0) - mean_precision * (mean - centre)
        mean_step = shared @ (mean_slope - np.einsum("qkl,qk->l", taken, own_slope))
        own_step = np.einsum("qkl,ql->qk", local, own_slope) - taken @ mean_step
        gain = mean_slope @ mean_step + (own_slope * own_step).sum()
        size, before = 1 / max(1, np.abs(mean_step + own_step).max()), value + log_prior(mean, own)
        while True:
            moved = (mean + size * mean_step, own + size * own_step)
            value, gradient, information = stretches.score(moved[0] + moved[1])
            if value + log_prior(*moved) >= before or size < 1e-6:
                break
            size /= 2
        mean, own = moved
        variance = np.einsum("qkk->qk", local + taken @ shared @ taken.transpose(0, 2, 1))
        learned = (1 - precision * variance).sum(axis=0)
        updated = (learned + 1) / ((own**2).sum(axis=0) + SETTINGS.spread**2)
        if max(gain, np.abs(np.log(updated / precision)).max() ** 2) < SETTINGS.tolerance:
            break
        precision = updated
    else:
        warn("The fit of the flags has not converged, so its rates and errors are approximate.")

    follows = np.eye(SEEN) - taken
    variance = np.einsum("qkk->qk", local + follows @ shared @ follows.transpose(0, 2, 1))
    deviations = np.linalg.cholesky(local) @ rng.standard_normal((len(own), SEEN, draws))
    deviations += follows @ np.linalg.cholesky(shared) @ rng.standard_normal((SEEN, draws))
    by_data = 2 * variance < 1 / mean_precision + 1 / precision
    return expit(mean + own), np.sqrt(variance), by_data, deviations
