"""From significant sets of detectors to whole errors.

An error that flips four detectors shows as six correlated pairs, but should be listed once. So each
significant set is grown a detector at a time, for as long as the larger set describes it better.
Then each set loses the weight of the larger ones that contain it, and stays if it is still
significant.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Ints
from stim_insitu._check.correlations.excess import Estimator, Excess
from stim_insitu._check.correlations.repeats import Repeats
from stim_insitu._check.tails import poisson_sigmas, significant_sigmas


@dataclass(frozen=True)
class GrowthSettings:
    """The constants of the growth.

    Attributes:
        largest_set: Sets grow to so many detectors, since measuring one takes 2**size parities.
        most_parities: The most that one step counts, which bounds its time and memory.
        whole_share: A detector belongs to a set's error if it takes part in more than this share of
            the error's weight.
        fewest_comparisons: A step is corrected for at least so many, since its sets were chosen by
            the same shots.
    """

    largest_set: int = 8
    most_parities: int = 1 << 22
    whole_share: float = 0.7
    fewest_comparisons: int = 1000


SETTINGS = GrowthSettings()


@dataclass(frozen=True)
class SignificantSet:
    """One row of an `Excess`, with the z-score `threshold` that it had to pass."""

    detectors: frozenset[int]
    threshold: float
    weight: float
    variance: float
    null_variance: float
    jump: float
    sigmas: float


def significant_sets(excess: Excess, threshold: float) -> list[SignificantSet]:
    """The sets whose z-score is above the threshold."""
    found = excess.take(excess.sigmas > threshold)
    columns = (found.weight, found.variance, found.null_variance, found.jump, found.sigmas)
    rows = zip(found.sets.tolist(), np.column_stack(columns).tolist(), strict=True)
    return [SignificantSet(frozenset(detectors), threshold, *values) for detectors, values in rows]


def whole_errors(
    seeds: list[SignificantSet], estimator: Estimator, related: sparse.csr_array, repeats: Repeats
) -> list[SignificantSet]:
    """The errors behind the seeds, most significant first. Each size takes a pass over the shots.

    `related` is the adjacency matrix of the detectors that may belong to one error.
    """
    found = {seed.detectors: seed for seed in seeds if len(seed.detectors) <= 2}
    oversized: list[SignificantSet] = []
    for size in range(2, SETTINGS.largest_set):
        parents = [
            each
            for each in found.values()
            if len(each.detectors) == size
            and not any(each.detectors <= error.detectors for error in oversized)
        ]
        parents.sort(key=lambda parent: -parent.sigmas)
        children = [seed for seed in seeds if len(seed.detectors) == size + 1]
        if parents and len(extended := repeats.names(_extensions(parents, related))):
            (excess,) = estimator.measure([extended])
            comparisons = max(len(extended), SETTINGS.fewest_comparisons)
            children += significant_sets(excess, significant_sigmas(comparisons))
        children = [child for child in children if _improves(child, found, repeats)]
        found |= {child.detectors: child for child in children}
        if size > 2:
            oversized += _oversized_errors(parents, children)
    return _less_supersets([*oversized, *found.values()], repeats)


def _has_most_of(child: SignificantSet, parent: SignificantSet) -> bool:
    return child.weight > SETTINGS.whole_share * parent.weight


def _improves(
    child: SignificantSet, found: dict[frozenset[int], SignificantSet], repeats: Repeats
) -> bool:
    """Whether a set has most of the weight of one of its subsets, or a higher z-score than all.

    Leakage flips every subset of a region. Its few strong pairs say more than the chance
    selection of its many weak larger sets that would be significant.
    """
    subsets = (repeats.name(child.detectors - {detector}) for detector in child.detectors)
    parents = [found[subset] for subset in subsets if subset in found]
    if any(_has_most_of(child, parent) for parent in parents):
        return True
    return all(child.sigmas > parent.sigmas for parent in parents)


def _extensions(parents: list[SignificantSet], related: sparse.csr_array) -> Ints:
    """Each set with one more detector, which is related to all of the set or to all but one."""
    sets = np.array([sorted(parent.detectors) for parent in parents])
    number, size = sets.shape
    members = sparse.csr_array(
        (np.ones(sets.size, np.int32), sets.ravel(), np.arange(number + 1) * size),
        (number, related.shape[0]),
    )
    # How many of a set each detector is related to. The set's own detectors come out negative.
    relations = sparse.csr_array(members @ related - size * members).tocoo()
    most_sets = SETTINGS.most_parities // 2 ** (size + 1)
    keep = np.flatnonzero(relations.data >= size - 1)[:most_sets]
    extended = np.column_stack([sets[relations.row[keep]], relations.col[keep]])
    return np.sort(extended, axis=1)


def _oversized_errors(
    parents: list[SignificantSet], children: list[SignificantSet]
) -> list[SignificantSet]:
    """Errors above `largest_set`: a parent with every detector that belongs to its error.

    Such a set cannot be measured, so it takes the numbers of its child of median weight.
    """
    children_of: dict[frozenset[int], list[SignificantSet]] = defaultdict(list)
    for child in children:
        for detector in child.detectors:
            children_of[child.detectors - {detector}].append(child)
    errors: list[SignificantSet] = []
    for parent in parents:
        whole = [child for child in children_of[parent.detectors] if _has_most_of(child, parent)]
        union = parent.detectors.union(*(child.detectors for child in whole))
        if len(union) <= SETTINGS.largest_set:
            continue
        if any(len(union & error.detectors) > len(union) / 2 for error in errors):
            continue  # The same error, found from another of its subsets.
        median = sorted(whole, key=lambda child: child.weight)[len(whole) // 2]
        errors.append(replace(median, detectors=union))
    return errors


def _less_supersets(sets: list[SignificantSet], repeats: Repeats) -> list[SignificantSet]:
    """The sets that stay significant once the weights of their supersets are subtracted."""
    kept: list[SignificantSet] = []
    kept_with: dict[int, list[SignificantSet]] = defaultdict(list)
    for each in sorted(sets, key=lambda each: -len(each.detectors)):
        supersets = [s for s in kept_with[min(each.detectors)] if each.detectors < s.detectors]
        weight = each.weight - sum(superset.weight for superset in supersets)
        added_variance = sum(superset.variance for superset in supersets)
        sigmas = float(poisson_sigmas(weight, each.null_variance + added_variance, each.jump))
        if sigmas > each.threshold:
            own = replace(
                each, weight=weight, variance=each.variance + added_variance, sigmas=sigmas
            )
            kept.append(own)
            for detectors in repeats.copies_of(own.detectors):
                copy = replace(own, detectors=detectors)
                for detector in detectors:
                    kept_with[detector].append(copy)
    return sorted(kept, key=lambda error: -error.sigmas)
