"""Slow drift: a state-space model of the factors, whose speeds are learned.

The level of the device, each qubit, each site and each qubit's leakage make independent random
walks, which add up to the factors `x`:

    x(t + dt) = x(t) + N(0, dt C),    C = sum over the speeds j of theta_j F_j F_j',
    u(block) = constant + A x(block) + N(0, phi I / w(block)).

This covariance is a product of one over time and one over the scores. In the eigenvectors of both,
with eigenvalues `gamma` and `lambda`, the data are independent numbers of variance
`phi + gamma lambda`. That gives the likelihood and the Kalman smoother's answers in closed form.
`theta` and the dispersion `phi` maximise the restricted likelihood, by Fisher scoring.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._track.settings import SETTINGS

_MOST_STEPS = 12
# Scoring stops when its next step would gain less than this in twice the log likelihood.
_SMALLEST_GAIN = 1.0


@dataclass(frozen=True, eq=False)
class TimeModes:
    """The eigenvectors of a random walk that is averaged over blocks, without the constant.

    Attributes:
        forward: Modes by blocks. It gives shot noise a variance of one.
        back: Blocks by modes: each block's deviation from the weighted mean.
        gamma: The variance of each mode, for a walk of speed one.
    """

    forward: Floats
    back: Floats
    gamma: Floats

    @staticmethod
    def of(edges: Ints, weights: Floats) -> "TimeModes":
        times, root = edges / SETTINGS.speed_shots, np.sqrt(weights)
        middles = (times[1:] + times[:-1]) / 2
        walk = np.minimum.outer(middles, middles) - np.diag(np.diff(times) / 6)
        contrasts = np.linalg.qr(root[:, None], mode="complete")[0][:, 1:]
        gamma, vectors = np.linalg.eigh(contrasts.T @ (walk * root * root[:, None]) @ contrasts)
        vectors = contrasts @ vectors
        return TimeModes(vectors.T * root, vectors / root[:, None], gamma.clip(0))


class Wander:
    """The model at some speeds.

    Args:
        grams: `A F_j F_j' A'` for each speed.

    Attributes:
        vectors, values: The eigenvectors of `A C A'`, and `lambda`.
        precision: Time modes by those: `1 / (phi + gamma lambda)`.
    """

    def __init__(
        self, time: TimeModes, grams: Sequence[Floats], theta: Floats, phi: float = 1.0
    ) -> None:
        self.time, self.grams, self.theta, self.phi = time, grams, theta, phi
        self.values: Floats = np.zeros(len(grams[0]))
        self.vectors: Floats = np.eye(len(grams[0]))
        if theta.any():
            self.values, self.vectors = np.linalg.eigh(np.tensordot(theta, grams, 1))
        self.precision: Floats = 1 / (phi + np.outer(time.gamma, self.values.clip(0)))

    def deviance(self, data: Floats) -> float:
        """Minus twice the log likelihood of data, which are time modes by scores."""
        return float(((data @ self.vectors) ** 2 * self.precision - np.log(self.precision)).sum())

    def learned(self, data: Floats) -> "Wander":
        """The model with the likeliest speeds and dispersion, found from these."""
        model, deviance = self, self.deviance(data)
        for _ in range(_MOST_STEPS):
            here = np.append(model.theta, model.phi)
            there, gain = model._scoring_step(data, here)
            if gain < _SMALLEST_GAIN:
                break
            for share in (1, 0.3, 0.05):
                point = here + share * (there - here)
                trial = Wander(self.time, self.grams, point[:-1], float(point[-1]))
                if (tried := trial.deviance(data)) < deviance:
                    model, deviance = trial, tried
                    break
            else:
                break
        return model

    def _scoring_step(self, data: Floats, here: Floats) -> tuple[Floats, float]:
        """The next speeds, at least zero, and dispersion, at least one; and the expected gain."""
        vectors, precision, gamma = self.vectors, self.precision, self.time.gamma
        grams = [vectors.T @ each @ vectors if each.any() else each for each in self.grams]
        weighted, of_time = (data @ vectors) * precision, gamma[:, None] * precision
        scatter, overlap = (weighted.T * gamma) @ weighted, of_time.T @ of_time
        flat = np.reshape(grams, (len(grams), -1))
        information = np.zeros((len(here), len(here)))
        information[:-1, :-1] = (flat * overlap.ravel()) @ flat.T
        across = np.array([np.diag(each) for each in grams]) @ (of_time * precision).sum(axis=0)
        information[-1] = information[:, -1] = np.append(across, (precision**2).sum())
        target = np.append(flat @ scatter.ravel(), (weighted**2).sum()) - information[-1]
        own = np.diag(information)
        scale = (own > 0) / np.sqrt(own.clip(1e-300))  # A speed that moves no score stays zero.
        root = np.linalg.cholesky(information * scale * scale[:, None] + 1e-8 * np.eye(len(here)))
        there = optimize.nnls(root.T, np.linalg.solve(root, target * scale))[0] * scale
        there[-1] += 1
        return there, float((there - here) @ information @ (there - here)) / 2
