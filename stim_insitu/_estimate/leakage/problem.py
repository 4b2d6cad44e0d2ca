"""The rows of moments as a function of the faults' log rates and of the leakage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, offsets
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.leakage.part import LeakyPart
from stim_insitu._estimate.leakage.rows import of_rows
from stim_insitu._estimate.moments import Matrix, Moments
from stim_insitu._estimate.problem import Point, Problem

# The slopes cost ten times the values, so they are kept until a log odds has moved by this much.
# They are then off by about that share, which is less than the error bars' own uncertainty.
_SLOPES_HOLD_WITHIN = 0.05


class LeakyProblem(Problem):
    """A `Problem` with leakage. The distant pairs are further rows, after those of all models."""

    def __init__(
        self, moments: Sequence[Moments], constraints: Constraints, parts: Sequence[LeakyPart]
    ) -> None:
        super().__init__(moments, constraints)
        self.parts = list(parts)
        self._row_means = [of_rows(p.chains, m) for p, m in zip(parts, moments, strict=True)]
        self._chain_starts = offsets(np.array([len(part.chains) for part in parts]))
        sizes = np.array([len(part.pairs) for part in parts])
        self._pair_starts = len(self) + offsets(sizes)
        self.measured = np.concatenate([self.measured, *(part.pairs.weights for part in parts)])
        self.shots = np.concatenate([self.shots, *(part.pairs.shots for part in parts)])
        self.sizes = np.append(self.sizes, np.full(sizes.sum(), 2))
        self.saturated = np.append(self.saturated, np.zeros(sizes.sum(), bool))
        owners = np.repeat(np.arange(len(parts)), sizes)
        self.row_owner = np.append(self.row_owner, owners)
        self.source_owner = np.append(self.source_owner, owners)
        self.unmix = sparse.block_diag([self.unmix, sparse.eye_array(len(owners))], format="csr")
        self.unmix_squared = self.unmix.power(2)
        self._slopes: tuple[Floats, Matrix] | None = None

    def split_chains(self, values: Array) -> list[Array]:
        """A value of each unknown of the leakage, model by model."""
        return np.split(values, self._chain_starts[1:-1])

    def split_pairs(self, values: Array) -> list[Array]:
        """From a value of each row, those of the distant pairs, model by model."""
        return np.split(values, self._pair_starts[:-1])[1:]

    def at(self, log_factors: Floats, chains: Floats | None = None) -> Point:
        """Without `chains`, the point lacks the leakage and its rows."""
        pauli = super().at(log_factors)
        if chains is None:
            return pauli
        values = self.split_chains(chains)
        rows = [means.at(v) for means, v in zip(self._row_means, values, strict=True)]
        pairs = [part.pair_means.at(v) for part, v in zip(self.parts, values, strict=True)]
        expected = np.concatenate([point.values for point in rows + pairs])
        expected[: len(pauli.expected)] += pauli.expected
        if self._slopes is None or np.abs(chains - self._slopes[0]).max() > _SLOPES_HOLD_WITHIN:
            blocks = [sparse.block_diag([each.jacobian() for each in of]) for of in (rows, pairs)]
            self._slopes = chains.copy(), Matrix(sparse.vstack(blocks))
        return replace(pauli, expected=expected, chain_slopes=self._slopes[1])

    def weights_with_leakage(self, point: Point) -> list[Floats]:
        """Each model's class weights, with what the leakage adds to them."""
        result = []
        for part, weights, rows in zip(
            self.moments, point.class_weights, self.split_rows(point.expected), strict=True
        ):
            real = part.model.num_classes
            added = np.maximum((rows - part.expected(weights))[:real], -weights[:real].clip(0))
            result.append(np.append(weights[:real] + added, weights[real:]))
        return result

    def coincidence(self, point: Point) -> Floats:
        of_models = super().coincidence(
            replace(point, class_weights=self.weights_with_leakage(point))
        )
        return np.concatenate([of_models, *(part.pairs.coincidence for part in self.parts)])

    def agreements(self, point: Point, coincidence: Floats, expected: Floats) -> list[Agreement]:
        parts = zip(
            self.moments,
            self.parts,
            point.class_weights,
            self.split_sources(coincidence),
            self.split_rows(expected),
            self.split_pairs(expected),
            strict=True,
        )
        return [
            Agreement.of(moments, weights, variance, rows, part.pairs.against(distant))
            for moments, part, weights, variance, rows, distant in parts
        ]
