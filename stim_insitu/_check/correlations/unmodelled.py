"""The search for errors that the model lacks.

Pairs anywhere, single detectors and local triples are tested. Those that fail are grown a detector
at a time, for an error that flips four detectors shows as six pairs but should be listed once.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Ints, Ragged, find
from stim_insitu._base.table import Table
from stim_insitu._check.correlations.excess import Excess, Gauge
from stim_insitu._check.correlations.pairs import scan_pairs
from stim_insitu._check.shots import OrdinaryShots, Survey
from stim_insitu._check.tails import p_value_of_largest, poisson_sigmas, significant_sigmas
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import pair_moments
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.moments import Moments
from stim_insitu._model.exclusive import probability_of

_MOST_SEEDS = 5000
_MOST_CONNECTED, _MOST_TRIANGLES = 300_000, 2_000_000
# Sets grow until they have so many detectors, and a step counts at most so many parities.
_LARGEST, _MOST_PARITIES = 8, 1 << 22
# A detector belongs to a set's error if it takes part in more than this share of it.
_WHOLE = 0.7


@dataclass(frozen=True, eq=False)
class Unmodelled:
    """What the search found.

    Attributes:
        anticorrelated: The pairs that fire together too seldom, which no further error explains.
        common_variance: That of a factor on all noise, from shot to shot within a block.
        truncated: More sets were significant than were followed up.
    """

    table: Table
    p_pairs: float
    p_triples: float
    anticorrelated: Ints
    common_variance: float
    truncated: bool


@dataclass(frozen=True)
class _Error:
    detectors: frozenset[int]
    threshold: float
    weight: float
    variance: float
    null_variance: float
    jump: float
    sigmas: float


def find_unmodelled(
    plan: Plan, estimate: Estimate, shots: OrdinaryShots, survey: Survey, drift_variance: float
) -> Unmodelled:
    """Searches the surveyed shots. `drift_variance` is that of the blocks' factors."""
    model, moments = plan.model, Moments(plan, survey.counts)
    fitted = model.class_weights(estimate.probabilities)
    links = pair_moments(model, np.abs(fitted) + 1e-30)
    links = sparse.csr_array(sparse.triu(links, 1) + sparse.tril(links, -1))
    distant = scan_pairs(shots, survey, links)
    gauge = Gauge(shots, moments, fitted, drift_variance + distant.common_variance)
    known = model.classes.take(np.arange(model.num_classes)).hashes()

    def unknown(sets: Ints) -> Ints:
        keys = Ragged(np.arange(len(sets) + 1) * sets.shape[1], sets.ravel()).hashes()
        return sets[find(known, keys) < 0]

    near = unknown(np.column_stack(sparse.triu(links).nonzero()).astype(np.int64))
    raised = distant.sigmas > 0
    singles, near_pairs, far_pairs, triples = gauge.measure(
        [
            unknown(np.arange(model.num_detectors)[:, None]),
            near,
            distant.pairs[raised][: 2 * _MOST_SEEDS],
            unknown(_local_triples(links)),
        ]
    )
    # Only the scan allows for the drift of single detectors.
    scanned = distant.sigmas[raised][: len(far_pairs.sets)]
    far_pairs = replace(far_pairs, sigmas=np.minimum(far_pairs.sigmas, scanned))
    comparisons = len(singles.sets) + len(near) + 2 * distant.tested
    threshold = significant_sigmas(comparisons)
    families = [(family, threshold) for family in (singles, near_pairs, far_pairs)]
    families.append((triples, significant_sigmas(len(triples.sets))))
    failed = np.concatenate([family.sigmas[family.sigmas > least] for family, least in families])
    cut = np.sort(failed)[-_MOST_SEEDS - 1] if len(failed) > _MOST_SEEDS else 0.0
    seeds = [error for family, least in families for error in _errors(family, max(least, cut))]

    a, b = distant.pairs[raised].T
    suggested = sparse.csr_array((np.ones(len(a)), (a, b)), links.shape)
    related = sparse.csr_array((links + suggested + suggested.T > 0).astype(np.int32))
    sigmas = [singles.sigmas, near_pairs.sigmas, far_pairs.sigmas, -distant.sigmas]
    return Unmodelled(
        table=_own_weights(_grown(seeds, gauge, related)),
        p_pairs=p_value_of_largest(np.concatenate(sigmas), comparisons),
        p_triples=p_value_of_largest(triples.sigmas, len(triples.sets)),
        anticorrelated=distant.pairs[distant.sigmas < -threshold],
        common_variance=distant.common_variance,
        truncated=len(failed) > _MOST_SEEDS,
    )


def _local_triples(links: sparse.csr_array) -> Ints:
    """The connected triples; if too many, the triangles; if too many, those of strong links."""
    from stim_insitu._check.correlations.kernels import list_triples

    closed_only = False
    while True:
        room = np.empty((_MOST_TRIANGLES if closed_only else _MOST_CONNECTED, 3), np.int64)
        graph = links.indptr.astype(np.int64), links.indices.astype(np.int64)
        if (found := list_triples(*graph, closed_only, room)) >= 0:
            return np.sort(room[:found], axis=1)
        if closed_only:
            links = sparse.csr_array(links * (links > np.quantile(links.data, 0.2)))
        closed_only = True


def _errors(family: Excess, threshold: float) -> list[_Error]:
    """The sets above the threshold."""
    found = family.take(family.sigmas > threshold)
    columns = (found.weight, found.variance, found.null_variance, found.jump, found.sigmas)
    rows = zip(found.sets.tolist(), np.column_stack(columns).tolist(), strict=True)
    return [_Error(frozenset(detectors), threshold, *values) for detectors, values in rows]


def _grown(seeds: list[_Error], gauge: Gauge, related: sparse.csr_array) -> list[_Error]:
    """The seeds, and the larger sets around them that describe them better."""
    found = {error.detectors: error for error in seeds if len(error.detectors) <= 2}
    wide: list[_Error] = []
    for size in range(2, _LARGEST):
        parents = [error for error in found.values() if len(error.detectors) == size]
        parents = [e for e in parents if not any(e.detectors <= w.detectors for w in wide)]
        parents.sort(key=lambda error: -error.sigmas)
        fresh = [error for error in seeds if len(error.detectors) == size + 1]
        if parents and len(children := _extensions(parents, related)):
            (measured,) = gauge.measure([children])
            fresh += _errors(measured, significant_sigmas(max(len(children), 1000)))
        fresh = [error for error in fresh if _improves(error, found)]
        found |= {error.detectors: error for error in fresh}
        if size > 2:
            wide += _too_wide(parents, fresh)
    return [*wide, *found.values()]


def _improves(child: _Error, found: dict[frozenset[int], _Error]) -> bool:
    """Whether a set holds most of the weight of a set within it, or is plainer to see than any.

    Leakage flips every subset of a region. Its few strong pairs say more than the chance
    selection of its many weak larger sets that would be significant.
    """
    subsets = (child.detectors - {detector} for detector in child.detectors)
    parents = [found[subset] for subset in subsets if subset in found]
    replaces_one = any(child.weight > _WHOLE * parent.weight for parent in parents)
    return replaces_one or all(child.sigmas > parent.sigmas for parent in parents)


def _extensions(parents: list[_Error], related: sparse.csr_array) -> Ints:
    """Each set with one more detector, which is related to all of it, or to all but one."""
    sets = np.array([sorted(error.detectors) for error in parents])
    number, size = sets.shape
    members = sparse.csr_array(
        (np.ones(sets.size, np.int32), sets.ravel(), np.arange(number + 1) * size),
        (number, related.shape[0]),
    )
    votes = sparse.csr_array(members @ related - size * members).tocoo()
    keep = np.flatnonzero(votes.data >= size - 1)[: _MOST_PARITIES >> size + 1]
    return np.unique(np.sort(np.c_[sets[votes.row[keep]], votes.col[keep]], axis=1), axis=0)


def _too_wide(parents: list[_Error], children: list[_Error]) -> list[_Error]:
    """Errors too large to grow step by step: a set with every detector that always joins it."""
    by_parent: dict[frozenset[int], list[_Error]] = defaultdict(list)
    for child in children:
        for detector in child.detectors:
            by_parent[child.detectors - {detector}].append(child)
    wide: list[_Error] = []
    for parent in parents:
        whole = [c for c in by_parent[parent.detectors] if c.weight > _WHOLE * parent.weight]
        union = parent.detectors.union(*(child.detectors for child in whole))
        if len(union) > _LARGEST and all(2 * len(union & w.detectors) <= len(union) for w in wide):
            middle = sorted(whole, key=lambda child: child.weight)[len(whole) // 2]
            wide.append(replace(middle, detectors=union))
    return wide


def _own_weights(errors: list[_Error]) -> Table:
    """The errors that stay significant once the larger ones that hold them are taken off."""
    kept: list[_Error] = []
    holders: dict[int, list[_Error]] = defaultdict(list)
    for error in sorted(errors, key=lambda error: -len(error.detectors)):
        above = [e for e in holders[min(error.detectors)] if error.detectors < e.detectors]
        weight = error.weight - sum(e.weight for e in above)
        doubt = sum(e.variance for e in above)
        sigmas = float(poisson_sigmas(weight, error.null_variance + doubt, error.jump))
        if sigmas > error.threshold:
            kept.append(
                replace(error, weight=weight, variance=error.variance + doubt, sigmas=sigmas)
            )
            for detector in error.detectors:
                holders[detector].append(kept[-1])
    kept.sort(key=lambda error: -error.sigmas)
    chances = probability_of(np.array([error.weight for error in kept]))
    return Table(
        {
            "detectors": [sorted(error.detectors) for error in kept],
            "probability": chances,
            "stderr": np.sqrt([error.variance for error in kept]) * (1 - 2 * chances),
            "sigmas": np.array([error.sigmas for error in kept]),
        }
    )
