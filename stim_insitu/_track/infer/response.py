"""How a block's moments answer to the unknown factors, about one fit of the run.

Moments are linear in the weights of the faults. So if each site has `1 + x` times its fitted
weights, a block of `n` shots has the whitened *scores*

    u = constant + A x + noise,    cov(noise) = I / n.

The scores are the rows' residuals, weighted as in a step of Fisher scoring. Their covariance is
taken from the noise model of `Moments`, with the Poisson noise of leakage episodes added.
"""

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, sum_by
from stim_insitu._base.errors import collected_warnings
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.leakage.chains import WAYS_TO_LEAK, Chains
from stim_insitu._estimate.leakage.pairs import PairMoments
from stim_insitu._estimate.leakage.rows import of_pairs, of_rows
from stim_insitu._estimate.moments import Matrix, Moments, own_variance
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.exclusive import weight_of
from stim_insitu._track.infer.targets import Targets, seen_loads
from stim_insitu._track.record.reading import Reading
from stim_insitu._track.settings import SETTINGS

# Combinations of scores with a smaller share of the variance than this are rounding errors.
_RANK_TOLERANCE = 1e-7


class Response:
    """The linear model of a block.

    Args:
        counts: Those that were fitted.
        block_shots: The shots of a typical block, which must be able to read a moment.

    Attributes:
        slopes: `A`, scores by unknowns.
        of_targets: `A` times each target's unknowns.
        grams: `A F F' A'` for the loadings `F` of each speed.
        detector_weights: Detectors of the short model by unknowns: weights for their events that
            make a sum answer best to that unknown.
        events: The detection events that each unknown gives a shot of the short model.
    """

    def __init__(
        self, reading: Reading, fit: FitResult, counts: Counts, block_shots: float
    ) -> None:
        estimate, plan = fit._fitted, reading.plan
        model, rates, real = plan.model, estimate.probabilities, plan.model.num_classes
        with collected_warnings():  # The fit gave them.
            self.targets = targets = Targets(estimate, Constraints.of([model]))
        moments = Moments(plan, counts)
        left_out = sum_by(reading.short_detector, fit._aside.left_out, 0) > 0
        postselected = sum_by(reading.short_detector, fit._aside.postselected, 0) > 0
        sets, classes = plan.parities.sets.take(moments.rows), model.classes
        is_dead = sum_by(sets.rows, left_out[sets.values], real) > 0
        is_dead |= moments.roughness * np.sqrt(counts.shots / block_shots) > SETTINGS.roughest
        is_dead = is_dead[moments.source_row] | moments.unreadable
        is_shown = sum_by(classes.rows, postselected[classes.values], len(classes)) == 0
        weights = model.class_weights(rates) * is_shown

        unknown = targets.of_fault
        seen = np.flatnonzero(model.detectable & (unknown >= 0) & ~estimate.fixed)
        # A factor multiplies a channel's weight, which raises its probabilities a little less.
        load = seen_loads(model, rates).clip(1e-12, 0.499)[model.faults.channel]
        rises = rates * weight_of(load) * (1 - 2 * load) / load
        of_fault = (
            model.slots.slopes(rates * model.detectable) * rises * is_shown[model.class_of_fault]
        )[seen]
        cells = model.class_of_fault[seen], unknown[seen]
        of_classes = Matrix((of_fault, cells), (real, targets.size))

        num_pairs = reading.size - reading.num_sources
        of_distant, pair_noise = Matrix((num_pairs, targets.size)), np.ones(num_pairs)
        episode_noise = np.zeros(targets.size)
        if estimate.leakage is not None:
            leakage, line = estimate.leakage.rates, plan.timeline
            chains = Chains(line, leakage)
            point = of_rows(chains, moments).at(np.zeros(len(chains)))
            weights[:real] += point.values.clip(0)
            ways = (len(chains.names) * targets.leaky[:, None] + np.arange(WAYS_TO_LEAK)).ravel()
            cells = ways, np.repeat(np.arange(targets.num_pauli, targets.size), WAYS_TO_LEAK)
            together = Matrix((np.ones(len(ways)), cells), (len(chains), targets.size))
            of_classes = of_classes + point.jacobian() @ together
            if reading.pairs is not None:
                point = of_pairs(chains, reading.pairs).at(np.zeros(len(chains)))
                of_distant = point.jacobian() @ together
                pairs = PairMoments(moments, counts.patterns[DISTANT_PAIRS], pair_noise < 0)
                pair_noise = pairs.coincidence * counts.shots
            steps = np.diff(line.clock[line.starts])
            episodes = leakage["start"] + (leakage["gate"] + leakage["measurement"] / 5) * steps
            episode_noise[targets.num_pauli :] = SETTINGS.episode_variance / episodes[targets.leaky]

        # Without the dead sources, a row also holds the classes that only they would take off.
        unmix = moments.unmix @ sparse.diags_array(1.0 * ~is_dead)
        unread = moments.unmix @ sparse.diags_array(1.0 * is_dead) @ moments.mix[moments.source_row]
        is_live = sparse.diags_array(1.0 * ~is_dead[:real])
        holds, unmix = is_live @ (sparse.eye_array(real) - unread), is_live @ unmix
        poisson = own_variance(weights[:real]) * moments.shots / moments.row_shots
        coincidence = np.append(moments.coincidence(weights) * ~is_dead, pair_noise)
        holds = sparse.vstack([holds, Matrix((num_pairs, real))], format="csr")
        unmix = sparse.block_diag([unmix, sparse.eye_array(num_pairs)], format="csr")
        slopes = holds @ of_classes + sparse.vstack([Matrix((real, targets.size)), of_distant])
        variance = holds.power(2) @ poisson + unmix.power(2) @ coincidence
        scores = slopes.T @ sparse.diags_array(1 / np.maximum(variance, 1e-300))
        if targets.num_pauli > SETTINGS.most_scores:
            level, places, _, leaks = targets.loadings
            scores = sparse.hstack([level, places, leaks]).T @ scores

        def covariance(matrix: Matrix, variances: Floats) -> Floats:
            return np.asarray((matrix @ sparse.diags_array(variances) @ matrix.T).toarray())

        self._scores, answers = Matrix(scores @ unmix), Matrix(scores @ slopes)
        by_chance = covariance(self._scores, coincidence)
        noise = by_chance + covariance(scores @ holds, poisson) + covariance(answers, episode_noise)
        self._whiten = _whitening(noise)
        self.slopes: Floats = self._whiten @ answers
        self.of_targets: Floats = self.slopes @ targets.members
        walks = [self.slopes @ each for each in targets.loadings]
        self.grams: list[Floats] = [walk @ walk.T for walk in walks]
        shares = np.diag(by_chance) / np.maximum(np.diag(noise), 1e-300)
        self._coincidence_share = float(shares.mean()) if len(shares) else 0.0

        incidence = reading.incidence()
        precision = ~left_out / np.maximum(own_variance(incidence @ weights[:real]), 1e-12)
        self.detector_weights = Matrix(sparse.diags_array(precision) @ incidence @ of_classes)
        self.events: Floats = (~left_out @ incidence @ of_classes).clip(0)

    def scores(self, values: Array) -> Floats:
        """`u` of some blocks, which are rows."""
        return np.asarray((self._whiten @ (self._scores @ values.T)).T)

    def noise_at(self, level: Floats) -> Floats:
        """The variance of a score if the rates are so many times the fit's, relative to the fit's.

        Poisson noise grows with the rates, and that of coincidences with their square.
        """
        return np.asarray(level * (1 + self._coincidence_share * (level - 1)))


def _whitening(covariance: Floats) -> Floats:
    """A matrix `W` of full rank with `W covariance W' = I`."""
    spread = np.sqrt(np.diag(covariance))
    scale = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
    variances, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = variances > _RANK_TOLERANCE
    return np.asarray((vectors[:, kept] / np.sqrt(variances[kept])).T * scale)
