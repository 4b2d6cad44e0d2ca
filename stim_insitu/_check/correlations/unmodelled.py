"""The search for errors that the model lacks.

The excess (see `excess`) of single detectors, of pairs anywhere and of local triples is tested,
with a Bonferroni correction. From the sets that fail, `grow` finds whole errors.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints, Ragged, find
from stim_insitu._base.table import Table
from stim_insitu._check.correlations.excess import Estimator, Excess, ExcessEstimator
from stim_insitu._check.correlations.grow import SignificantSet, significant_sets, whole_errors
from stim_insitu._check.correlations.pairs import DistantPairs, scan_pairs
from stim_insitu._check.correlations.repeats import Repeats
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.shots import BlockCounts, OrdinaryShots
from stim_insitu._check.tails import p_value_of_largest, significant_sigmas
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.moments import Moments
from stim_insitu._model.exclusive import probability_of


@dataclass(frozen=True)
class UnmodelledSettings:
    """The limits that bound the search's time and memory.

    Attributes:
        most_seeds: The significant sets that are grown.
        most_connected: Above so many connected triples, only the triangles are tested.
        most_triangles: Above so many triangles, the weakest links are dropped until they fit.
        dropped_share: The share of the links that is dropped each time.
    """

    most_seeds: int = 5000
    most_connected: int = 300_000
    most_triangles: int = 2_000_000
    dropped_share: float = 0.2


SETTINGS = UnmodelledSettings()


@dataclass(frozen=True, eq=False)
class Unmodelled:
    """What the search found.

    Attributes:
        table: The table `unmodelled` of a `CheckResult`.
        p_pairs, p_triples: The p-values of the two tests. Single detectors count with the pairs.
        anticorrelated: The pairs that fire together too seldom, which no further error explains.
        common_variance: The variance of a factor on all noise, from shot to shot within a block.
        truncated: More sets were significant than were grown.
        span: In a folded model, pairs further than this many periods apart were not tested.
    """

    table: Table
    p_pairs: float
    p_triples: float
    anticorrelated: Ints
    common_variance: float
    truncated: bool
    span: int | None = None


def find_unmodelled(
    plan: Plan,
    estimate: Estimate,
    shots: OrdinaryShots,
    blocks: BlockCounts,
    drift_variance: float,
    leakage: FittedLeakage | None = None,
) -> Unmodelled:
    """Searches the shots. `drift_variance` is the variance of the factors of their `blocks`."""
    model, moments = plan.model, Moments(plan, blocks.total)
    fitted = model.class_weights(estimate.probabilities)
    links = links_of(model.classes, fitted, model.num_detectors)
    distant = scan_pairs(shots, blocks, links, leakage)
    common_variance = drift_variance + distant.common_variance
    estimator = ExcessEstimator(shots, moments, fitted, common_variance, leakage)
    return search(plan.classes, links, distant, estimator, Repeats(model.num_detectors))


def links_of(classes: Ragged, weights: Floats, num_detectors: int) -> sparse.csr_array:
    """The weight of the classes that each two detectors share. One fitted to zero links too."""
    shape = (len(classes), num_detectors)
    holds = sparse.csr_array((np.ones(len(classes.values)), classes.values, classes.starts), shape)
    links = sparse.csr_array(holds.T @ sparse.diags_array(np.abs(weights) + 1e-30) @ holds)
    return sparse.csr_array(sparse.triu(links, 1) + sparse.tril(links, -1))


def search(
    classes: Ragged,
    links: sparse.csr_array,
    distant: DistantPairs,
    estimator: Estimator,
    repeats: Repeats,
) -> Unmodelled:
    """Tests the local sets that are not among the `classes`, and the scan's distant pairs."""
    correlated, class_keys = distant.sigmas > 0, classes.hashes()

    def without_classes(sets: Ints) -> Ints:
        sets = sets[repeats.is_name(sets)]
        keys = Ragged(np.arange(len(sets) + 1) * sets.shape[1], sets.ravel()).hashes()
        return sets[find(class_keys, keys) < 0]

    singles, near_pairs, far_pairs, triples = estimator.measure(
        [
            without_classes(np.arange(repeats.size)[:, None]),
            without_classes(np.column_stack(sparse.triu(links).nonzero()).astype(np.int64)),
            distant.pairs[correlated][: 2 * SETTINGS.most_seeds],
            without_classes(_local_triples(links)),
        ]
    )
    # Only the scan allows for the drift of single detectors, so a far pair must pass both.
    scanned = distant.sigmas[correlated][: len(far_pairs.sets)]
    far_pairs = replace(far_pairs, sigmas=np.minimum(far_pairs.sigmas, scanned))

    comparisons = len(singles.sets) + len(near_pairs.sets) + 2 * distant.tested
    threshold = significant_sigmas(comparisons)
    seeds, truncated = _seeds(
        [
            (singles, threshold),
            (near_pairs, threshold),
            (far_pairs, threshold),
            (triples, significant_sigmas(len(triples.sets))),
        ]
    )
    a, b = repeats.all_copies(distant.pairs[correlated]).T
    candidates = sparse.csr_array((np.ones(len(a)), (a, b)), links.shape)
    related = sparse.csr_array((links + candidates + candidates.T > 0).astype(np.int32))
    sigmas = np.concatenate([singles.sigmas, near_pairs.sigmas, far_pairs.sigmas, -distant.sigmas])
    return Unmodelled(
        table=_error_table(whole_errors(seeds, estimator, related, repeats)),
        p_pairs=p_value_of_largest(sigmas, comparisons),
        p_triples=p_value_of_largest(triples.sigmas, len(triples.sets)),
        anticorrelated=distant.pairs[distant.sigmas < -threshold],
        common_variance=distant.common_variance,
        truncated=truncated,
    )


def _seeds(tests: list[tuple[Excess, float]]) -> tuple[list[SignificantSet], bool]:
    """The most significant sets above their thresholds, and whether any had to be left out."""
    failed = np.concatenate([excess.sigmas[excess.sigmas > least] for excess, least in tests])
    truncated = len(failed) > SETTINGS.most_seeds
    cutoff = np.sort(failed)[-SETTINGS.most_seeds - 1] if truncated else 0.0
    seeds = []
    for excess, least in tests:
        seeds += significant_sets(excess, max(least, cutoff))
    return seeds, truncated


def _local_triples(links: sparse.csr_array) -> Ints:
    """The triples to test, a row each, within the limits of the settings."""
    triples = _triples(links, SETTINGS.most_connected, triangles_only=False)
    if triples is not None:
        return triples
    while (triples := _triples(links, SETTINGS.most_triangles, triangles_only=True)) is None:
        weakest = np.quantile(links.data, SETTINGS.dropped_share)
        links = sparse.csr_array(links * (links > weakest))
    return triples


def _triples(links: sparse.csr_array, most: int, *, triangles_only: bool) -> Ints | None:
    """The graph's connected triples or its triangles, or None if there are more than `most`."""
    from stim_insitu._check.correlations.kernels import list_triples

    triples = np.empty((most, 3), np.int64)
    starts, neighbours = links.indptr.astype(np.int64), links.indices.astype(np.int64)
    found = list_triples(starts, neighbours, triangles_only, triples)
    return np.sort(triples[:found], axis=1) if found >= 0 else None


def _error_table(errors: list[SignificantSet]) -> Table:
    probabilities = probability_of(np.array([error.weight for error in errors]))
    return Table(
        {
            "detectors": [sorted(error.detectors) for error in errors],
            "probability": probabilities,
            "stderr": np.sqrt([error.variance for error in errors]) * (1 - 2 * probabilities),
            "sigmas": np.array([error.sigmas for error in errors]),
        }
    )
