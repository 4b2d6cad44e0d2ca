"""The error budget: a prediction of bounded effort, and its largest shares."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stim_insitu._base.arguments import require_one_of
from stim_insitu._base.errors import InputError, InsituWarning
from stim_insitu._decode.decoders import first_hyperedge
from stim_insitu._decode.registry import DecoderLike, capabilities_of
from stim_insitu._model.names import operation_name
from stim_insitu._predict.budget import LEAKAGE
from stim_insitu._predict.long.experiment import sampled_copies
from stim_insitu._predict.long.noise import LongNoise
from stim_insitu._predict.predict import predict
from stim_insitu._predict.prediction import Budget, Prediction
from stim_insitu._report import marks
from stim_insitu._report.subject import Subject, Unavailable
from stim_insitu._shots.stream import ShotStream

GROUPINGS = ("kinds", "sites", "qubits", "operations")
MOST_ROWS = 10
# Each comes to a few seconds. A decode's time goes with a shot's faults under matching, and with
# the square of the model's errors under BP+OSD.
_MATCHING_WORK, _BPOSD_WORK = 6e6, 1e9
_MOST_FAULTS, _FEWEST_DECODES = 300_000, 2000


def _needs_more_decoding(reason: str) -> Unavailable:
    return Unavailable(
        f"{reason} Run `stim-insitu predict`, which works longer, or pass the result of `predict` "
        "as `prediction`.",
        in_python=f"{reason} Pass the result of `predict`, which works longer, as `prediction`.",
    )


def require_prediction(prediction: object) -> None:
    """Refuses an argument that is neither None nor a `Prediction`."""
    if prediction is not None and not isinstance(prediction, Prediction):
        raise InputError(
            f"prediction is a {type(prediction).__name__}, but must be the result of predict."
        )


def quick_prediction(
    subject: Subject, decoder: "DecoderLike | None" = None, shots: ShotStream | None = None
) -> tuple[Prediction, list[str]]:
    """What a few seconds' decoding predicts, and the warnings that came with it.

    Args:
        decoder: By default matching if that can decode, and else BP+OSD. A slow one that is asked
            for gets its fewest decodes, however long they take.
        shots: With observable flips. The failures are counted in as many as there is time for.
    """
    model, fit = subject.model, subject.fit
    if not model.num_observables:
        raise Unavailable("There are no observables, so there is no logical error to account for.")
    long = LongNoise.of(fit) if subject.folded else None
    fold, faults = "on" if long else "off", len(model.faults)
    if long:
        faults = long.faults(min(sampled_copies(long)[1], long.fold.period.copies))
    if faults > _MOST_FAULTS:
        raise _needs_more_decoding(
            f"With {faults:,} faults, the model is too large to predict its logical "
            "error rate in the few seconds that a report allows."
        )
    longer = faults / len(model.faults)
    is_chosen = decoder is not None
    if decoder is None:
        decoder = (
            "bposd" if first_hyperedge(long.short.dem() if long else fit.dem) else "pymatching"
        )
    max_decodes = int(_MATCHING_WORK / (longer * subject.estimate.probabilities.sum() + 4))
    if capabilities_of(decoder).slow:
        max_decodes = int(min(_BPOSD_WORK / (longer * len(model.symptoms)) ** 2, 100_000))
        if max_decodes < _FEWEST_DECODES and not is_chosen:
            raise _needs_more_decoding(
                "Matching cannot decode this model, and BP+OSD needs more than the few seconds "
                "that a report allows."
            )
        max_decodes = max(max_decodes, _FEWEST_DECODES)
    given: dict[str, Any] = {"decoder": decoder, "max_decodes": max_decodes, "fold": fold}
    if fit._aside.postselected.any():
        given["postselection_mask"] = fit._aside.postselected
    if shots is not None:
        # A whole shot of a long experiment takes more time than one of the lengths sampled.
        share = min(1, faults / subject.folded.num_faults) if subject.folded else 1
        given |= _first_shots(shots, max(1, int(share * max_decodes)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InsituWarning)
        try:
            run = partial(predict, fit, seed=0, **given)
            found = run(precision=0.2)
            # A site's share needs many more failures than the rate does.
            if found.method == "direct" and found.converged and 2 * found.decodes < max_decodes:
                found = run(method="direct", precision=0.04)
        except InputError as error:
            raise Unavailable(f"The logical error rate cannot be predicted. {error}") from None
    notes = [str(each.message) for each in caught if issubclass(each.category, InsituWarning)]
    # The page shows the interval reached, so advice on a flag that it lacks would only confuse.
    return found, [note for note in dict.fromkeys(notes) if "max_decodes" not in note]


def _first_shots(stream: ShotStream, most: int) -> dict[str, Any]:
    """The arguments of `predict` that count the failures in the first shots."""
    events, flips = [], []
    for batch in stream.batches():
        assert batch.observable_flips is not None
        events.append(batch.detection_events[:most])
        flips.append(batch.observable_flips[:most])
        if (most := most - len(batch)) <= 0:
            break
    arrays = {"detection_events": np.vstack(events), "observable_flips": np.vstack(flips)}
    return {**arrays, "bit_packed": True}


def budget_of(prediction: Prediction) -> Budget:
    """The prediction's error budget. Raises `Unavailable` if it has none."""
    if prediction.budget is not None:
        return prediction.budget
    if prediction.converged:
        raise Unavailable(
            "The decoder never fails on this noise, so there is nothing to share out."
        )
    raise _needs_more_decoding(
        f"The logical error rate under {prediction.decoder} lies between {prediction.low:.2g} and "
        f"{prediction.high:.2g}, but it has no budget, since the estimate has not converged: "
        f"{prediction.doubt}."
    )


def budget(
    subject: Subject, ax: Axes, *, by: str = "kinds", prediction: Prediction | None = None
) -> None:
    """The largest sensitivities of the logical error rate, `by` one of `GROUPINGS`."""
    require_one_of("by", by, GROUPINGS)
    if prediction is None:
        prediction, _ = quick_prediction(subject)
    if by == "operations":
        _shares_of_operations(budget_of(prediction), ax)
        return
    shares = getattr(budget_of(prediction), by)[:MOST_ROWS]
    if not shares:
        raise Unavailable("A detector error model has no qubits to share the budget among.")
    known = _marks_by_name(subject)
    names = [subject.site_name(s.name, s.qubits).removeprefix("qubit ") for s in shares]
    colours, decided_by = zip(*(known.get(name, (marks.INK, "")) for name in names), strict=True)
    values, errors = np.array([(share.sensitivity, share.stderr) for share in shares]).T
    at = np.arange(len(shares))
    ax.barh(at, values, 0.62, color=colours, alpha=0.25)
    marks.points(ax, at, values, errors, np.array(decided_by), colours)
    marks.name_rows(ax, names)
    ax.set_xlabel("d log(logical error rate) / d log(noise)")
    marks.finish_axes(ax, grid="x")
    if keys := marks.decided_by_keys(np.array(decided_by)):
        marks.legend(ax, keys)


def _shares_of_operations(budget: Budget, ax: Axes) -> None:
    table = budget.operations
    at = np.arange(len(table))
    ax.barh(at, table["share"], 0.62, xerr=table["stderr"], color=marks.GREY, ecolor=marks.INK)
    marks.name_rows(ax, list(map(operation_name, table["operation"])))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_xlabel("share of the sensitivity to all noise")
    marks.finish_axes(ax, grid="x")


def _marks_by_name(subject: Subject) -> dict[str, tuple[str, str]]:
    """The colour of each kind and site, and what decided its rate."""
    sites, channels = subject.sites, subject.model.channels
    kinds = np.unique(channels.kind)
    names = [*(str(channels.kinds[k]) for k in kinds), *sites["name"]]
    families = [*subject.family_of_kind[kinds], *sites["family"]]
    decided_by = [*subject.fit.kinds["decided_by"], *sites["decided_by"]]
    known = dict(zip(names, zip(map(marks.colour, families), decided_by, strict=True), strict=True))
    for row in subject.fit.leakage:
        known[f"{LEAKAGE} {subject.qubits_name([row['qubit']])}"] = marks.INK, row["decided_by"]
        known.setdefault(LEAKAGE, (marks.INK, row["decided_by"]))  # That of the leakiest.
    return known
