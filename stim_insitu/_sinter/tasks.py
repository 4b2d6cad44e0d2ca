"""Fits as Sinter's tasks, and predictions as its rows."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import sinter
import stim

from stim_insitu._base.errors import InputError, warn
from stim_insitu._base.json_text import plain_json
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._predict.noise import require_observables
from stim_insitu._predict.prediction import Prediction
from stim_insitu._predict.rate_estimate import NORMAL_95
from stim_insitu._tune.result import TuneResult

_DECODER_DEMS = ("learned", "prior")


def sinter_tasks(
    result: FitResult | TuneResult,
    *,
    decoder_dems: Sequence[str] = _DECODER_DEMS,
    json_metadata: Mapping[str, Any] | None = None,
    decoder: str | None = None,
) -> list[sinter.Task]:
    """Tasks that sample the learned noise, for `sinter.collect`.

    Each task's metadata holds `decoder_dem`, `fit_shots`, `solver`, `consistent` and `detectors`,
    and `leakage` if the fit has any.

    Args:
        result: What `fit` returned. The fit of a DEM is sampled through a circuit of its errors.
            Given the result of `tune`, its fit is sampled, the `learned` task decodes with the
            tuned DEM, and that task's metadata also holds `tuned_for`, the decoder's name.
        decoder_dems: One task is made for each: the decoder's DEM is the `learned` noise or
            the `prior`. The two together show what calibration gains.
        json_metadata: More metadata, such as `{"d": 5, "r": 25}`.
        decoder: The name of the tasks' decoder. By default `sinter.collect` is told it. Only a
            `LeakageSampler`, such as `leakage-pymatching` of `sinter_decoders`, draws a fit's
            leakage; so a fit that has any gives a warning unless the decoder is named here.

    >>> import stim_insitu
    >>> result = stim_insitu.fit(stim.DetectorErrorModel("error(0.1) D0 L0"), [[0], [0], [1]] * 99)
    >>> [task.json_metadata["decoder_dem"] for task in sinter_tasks(result)]
    ['learned', 'prior']
    """
    fit = fit_in(result)
    if fit is None:
        raise InputError(f"Expected the result of fit or tune, but got {type(result).__name__}.")
    names = [decoder_dems] if isinstance(decoder_dems, str) else list(decoder_dems)
    if not names or any(name not in _DECODER_DEMS or names.count(name) > 1 for name in names):
        raise InputError(f"decoder_dems is {decoder_dems!r}, but must list learned, prior or both.")
    model = fit.estimate.model
    require_observables(model.source)
    circuit = _circuit_of(model, fit) if fit.circuit is None else fit.circuit
    if decoder is not None and not isinstance(decoder, str):
        raise InputError(f"decoder is a {type(decoder).__name__}, but must be a decoder's name.")
    if len(fit.leakage) and decoder is None:
        warn(
            "The fit has leakage, but Sinter's own decoders sample only the Pauli errors that "
            "stand in for it. Pass decoder='leakage-pymatching' here, and "
            "custom_decoders=sinter_decoders() to sinter.collect."
        )

    def task(name: str) -> sinter.Task:
        described = {
            "decoder_dem": name,
            "fit_shots": int(fit.shots),
            "solver": fit.solver,
            "consistent": bool(fit.consistent),
            "detectors": model.num_detectors,
            **({"leakage": True} if len(fit.leakage) else {}),
        }
        if name == "prior":
            dem = stim.DetectorErrorModel(DemWriter(model).text(model.faults.prior))
        elif isinstance(result, TuneResult):
            dem, described["tuned_for"] = result.dem, result.decoder
        else:
            dem = fit.dem
        metadata = _metadata(described, json_metadata)
        return sinter.Task(
            circuit=circuit, decoder=decoder, detector_error_model=dem, json_metadata=metadata
        )

    return [task(name) for name in names]


def _circuit_of(model: Model, result: FitResult) -> stim.Circuit:
    """A circuit with a qubit for each detector and observable, which each error flips."""
    detectors, size = model.num_detectors, model.num_detectors + model.num_observables
    flipped = model.symptoms.take(model.symptom_of_fault).to_lists()
    lines = [
        f"E({chance!r}) {' '.join(f'X{qubit}' for qubit in qubits)}"
        for chance, qubits in zip(result.estimate.probabilities.tolist(), flipped, strict=True)
        if qubits
    ]
    lines.append(f"M {' '.join(map(str, range(size)))}")
    lines += [
        f"DETECTOR({', '.join(map(repr, place))}) rec[{k - size}]".replace("()", "")
        for k, place in sorted(model.source.get_detector_coordinates().items())
    ]
    lines += [
        f"OBSERVABLE_INCLUDE({k - detectors}) rec[{k - size}]" for k in range(detectors, size)
    ]
    return stim.Circuit("\n".join(lines))


def _metadata(own: dict[str, Any], users: Mapping[str, Any] | None) -> dict[str, Any]:
    if users is not None and not isinstance(users, Mapping):
        raise InputError(f"json_metadata is a {type(users).__name__}, but must be a dict.")
    if taken := sorted(own.keys() & (users or {}).keys()):
        raise InputError(f"json_metadata may not set {', '.join(taken)}. Choose other names.")
    try:
        text = json.dumps(plain_json({**(users or {}), **own}))
    except (TypeError, RecursionError):
        raise InputError(
            f"json_metadata is {repr(users)[:80]}, but must hold only text, numbers, lists and "
            "dicts."
        ) from None
    return dict(json.loads(text))


def sinter_stats(
    prediction: Prediction, *, json_metadata: Mapping[str, Any] | None = None
) -> sinter.TaskStats:
    """A prediction as a row that `sinter plot` draws. Print it under `sinter.CSV_HEADER`.

    Its `shots` and `errors` were never sampled. They are the counts that would give the predicted
    rate and as wide an interval, so do not add them to sampled ones. A prediction that is only a
    bound becomes a row without errors. The metadata holds `predicted`, `method`, `low` and `high`.

    Args:
        prediction: What `predict` returned.
        json_metadata: More metadata, such as `{"d": 5, "r": 25}`.

    >>> import stim_insitu
    >>> dem = stim.DetectorErrorModel("error(1e-6) D0 L0\\nerror(1e-6) D0 D1\\nerror(1e-6) D1")
    >>> row = sinter_stats(stim_insitu.predict(dem, seed=1), json_metadata={"d": 3})
    >>> f"{row.errors / row.shots:.0e}", row.json_metadata["predicted"]
    ('3e-12', True)
    """
    if not isinstance(prediction, Prediction):
        raise InputError(f"Expected the result of predict, but got {type(prediction).__name__}.")
    acceptance = prediction.acceptance.value
    if not acceptance > 0:
        raise InputError("Post-selection kept no shot, so the prediction has no rate to plot.")
    errors, kept = _equivalent_counts(prediction)
    shots = max(kept, round(kept / acceptance))
    described = {"method": prediction.method, "low": prediction.low, "high": prediction.high}
    metadata = _metadata({"predicted": True, **described}, json_metadata)
    identity = json.dumps([prediction.decoder, metadata, errors, shots], sort_keys=True)
    return sinter.TaskStats(
        strong_id=hashlib.sha256(identity.encode()).hexdigest(),
        decoder=prediction.decoder,
        json_metadata=metadata,
        shots=shots,
        errors=errors,
        discards=shots - kept,
    )


def _equivalent_counts(prediction: Prediction) -> tuple[int, int]:
    """The errors and shots whose 95% interval is as wide as the prediction's wider side."""
    rate, low, high = prediction.logical_error_rate, prediction.low, prediction.high
    if prediction.converged and low > 0:
        width = max(math.log(high / rate), math.log(rate / low), 1e-3)
        if errors := round((NORMAL_95 / width) ** 2 * max(1 - rate, min(width, 0.01))):
            return errors, round(errors / rate)
    if rate > 0:
        warn(
            f"The prediction is too loose to draw as a point, so its row has no errors, and says "
            f"only that the rate is below {high:.2g}."
        )
    # No errors in n shots bound the rate by 1 - 0.025 ** (1 / n).
    return 0, math.ceil(math.log(0.025) / math.log1p(-min(max(high, 1e-30), 0.975)))
