"""How the rounds differ, in sentences for warnings and summaries."""

import numpy as np

from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._model.names import Names

_MOST_NAMED = 5


def of_drift(rounds: RoundFactors, first_round: int) -> str:
    low, high = int(rounds.smooth.argmin()), int(rounds.smooth.argmax())
    return (
        f"The noise drifts over the rounds, from {rounds.smooth[low]:.3g} times its mean in round "
        f"{first_round + low} to {rounds.smooth[high]:.3g} times in round {first_round + high}."
    )


def of_bursts(rounds: RoundFactors, first_round: int) -> str:
    """Names the rounds that stand out, the furthest off first."""
    ratio, marked = rounds.factors / rounds.smooth, np.flatnonzero(rounds.stands_out)
    marked = marked[np.argsort(-np.abs(np.log(ratio[marked])), kind="stable")]
    if len(marked) == 1:
        return (
            f"Round {first_round + marked[0]} stands out, at {ratio[marked[0]]:.3g} times the "
            "noise of its neighbours."
        )
    named = [f"round {first_round + r} at {ratio[r]:.3g}" for r in marked[:_MOST_NAMED].tolist()]
    if len(marked) > _MOST_NAMED:
        named.append(f"and {len(marked) - _MOST_NAMED:,} more")
    return f"{len(marked):,} rounds stand out, in times the usual noise: {', '.join(named)}."


def of_scatter(rounds: RoundFactors, names: Names) -> str:
    scatter, findings = rounds.scatter, []
    if scatter.of_detectors:
        findings.append(f"a detector's rate varies by {scatter.of_detectors:.1%} between them")
    if scatter.worst_detector is not None:
        findings.append(
            f"{names.detector(scatter.worst_detector)} fired {scatter.worst_ratio:.2g} times as "
            "often as expected"
        )
    return f"The rounds differ by more than a common factor: {', and '.join(findings)}."


def findings(rounds: RoundFactors, first_round: int, names: Names) -> list[str]:
    """A sentence for each way in which the rounds differ."""
    sentences = []
    if rounds.drifts:
        sentences.append(of_drift(rounds, first_round))
    if rounds.stands_out.any():
        sentences.append(of_bursts(rounds, first_round))
    if rounds.scatter.matters:
        sentences.append(of_scatter(rounds, names))
    return sentences
