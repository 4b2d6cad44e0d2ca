"""Sinter decoders that learn the noise from the shots that they decode, or are given it."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import sinter
import stim

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError, InsituWarning
from stim_insitu._base.extras import PACKAGES
from stim_insitu._base.stim_text import read_dem
from stim_insitu._decode.decoders import CheckedDecoder, compile_decoder
from stim_insitu._decode.registry import DECODERS
from stim_insitu._estimate.aside import SILENT
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._fit.count import Accumulator
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.model import Model
from stim_insitu._sinter.sampler import LeakageSampler
from stim_insitu._track.forgetting import require_forget_after
from stim_insitu._tune.result import TuneResult

GivenDemLike: TypeAlias = stim.DetectorErrorModel | str | os.PathLike[str] | FitResult | TuneResult

VARIABLE, FORGET_VARIABLE = "STIM_INSITU_DEM", "STIM_INSITU_FORGET_AFTER"
# A fit's error falls as the root of its shots, so each fit halves that of the last.
_FIRST_FIT, _GROWTH = 1000, 4
# A decoder that forgets is refitted so often in its window, or else after so many shots.
_FITS_A_WINDOW, _FOLLOWING_SHOTS = 4, 20_000
# Sinter hands over as little as one shot at a time, which would be slow to count.
_COUNTED_AT_ONCE = 4096


def sinter_decoders(
    *,
    dem: GivenDemLike | Sequence[GivenDemLike] | None = None,
    forget_after: int | str | None = None,
) -> dict[str, sinter.Decoder]:
    """Decoders for Sinter's `custom_decoders`, by name.

    `bposd`, `bplsd`, `relay-bp`, `tesseract`, `chromobius` and `beliefmatching` decode with the
    task's DEM. Each is an extra, which is imported only when it is used. With NAME any of those,
    `pymatching` or `pymatching-correlated`:

    - `self-calibrating-NAME` starts from a prior and refits it to the detection events that it has
      decoded, after 1,000 shots, 4,000, 16,000 and so on.
    - `given-dem-NAME` decodes with `dem`.
    - `leakage-NAME` is a `LeakageSampler`: it draws the leakage that a task's circuit carries,
      where Sinter would draw its stand-ins.

    Args:
        dem: What those three start from, in place of the task's DEM: a `stim.DetectorErrorModel`,
            its path, the result of `fit` or `tune`, or a list of those with one for each circuit.
            By default the paths in the environment variable `STIM_INSITU_DEM`, since
            `--custom_decoders_module_function` passes no arguments. A tuned DEM is not physical
            noise, so the self-calibrating decoders start from the fit behind it.
        forget_after: Makes the self-calibrating decoders forget, as an `Accumulator` does. They
            then refit after each quarter of so many shots, or for `auto` every 20,000 shots. By
            default the environment variable `STIM_INSITU_FORGET_AFTER`.

    >>> decoders = sinter_decoders(dem=stim.DetectorErrorModel("error(0.1) D0 L0"))
    >>> tasks_own = stim.DetectorErrorModel("error(0.1) D0\\nlogical_observable L0")
    >>> compiled = decoders["given-dem-pymatching"].compile_decoder_for_dem(dem=tasks_own)
    >>> compiled.decode_shots_bit_packed(bit_packed_detection_event_data=np.uint8([[1]])).tolist()
    [[1]]
    """
    if dem is None:
        dem = [path for path in os.environ.get(VARIABLE, "").split(os.pathsep) if path]
    require_forget_after(forget_after)
    if forget_after is None and (text := os.environ.get(FORGET_VARIABLE, "").strip()):
        forget_after = int(text) if text.isdecimal() else text
        require_forget_after(forget_after, FORGET_VARIABLE)
    values = dem if isinstance(dem, list | tuple) else [dem]
    given = tuple(_as_dem(value) for value in values)
    priors = tuple(
        value.fit.dem if isinstance(value, TuneResult) else own
        for value, own in zip(values, given, strict=True)
    )
    names = [name for name, entry in DECODERS.items() if entry.capabilities.matching_passes]
    names += PACKAGES
    return {
        **{name: TasksDem(name, ()) for name in PACKAGES},
        **{
            f"self-calibrating-{name}": SelfCalibrating(name, priors, forget_after)
            for name in names
        },
        **{f"given-dem-{name}": GivenDem(name, given) for name in names},
        **{
            f"leakage-{name}": LeakageSampler(GivenDem(name, given) if given else name)
            for name in names
        },
    }


def _as_dem(value: object) -> stim.DetectorErrorModel:
    if isinstance(value, TuneResult):
        return value.dem
    if (fit := fit_in(value)) is not None:
        return fit.dem
    if isinstance(value, str | os.PathLike):
        return read_dem(value)
    if not isinstance(value, stim.DetectorErrorModel):
        raise InputError(
            f"dem is a {type(value).__name__}, but must be a stim.DetectorErrorModel, its path, "
            "the result of fit or tune, or a list of those."
        )
    return value


def _dem_for_task(
    given: Sequence[stim.DetectorErrorModel], task: stim.DetectorErrorModel
) -> stim.DetectorErrorModel:
    """The one given DEM that is of the task's circuit, as far as sizes and coordinates tell."""

    def size(dem: stim.DetectorErrorModel) -> str:
        return f"{dem.num_detectors} detectors and {dem.num_observables} observable(s)"

    sized, places = [d for d in given if size(d) == size(task)], task.get_detector_coordinates()
    if not sized:
        raise InputError(
            f"The task has {size(task)}, but the given DEM has {' or '.join(map(size, given))}. "
            f"Give one DEM for each circuit; in {VARIABLE}, part the paths with {os.pathsep!r}."
        )
    # A DEM that has been through Stim's printing keeps six digits of its coordinates.
    fitting = [
        dem
        for dem in sized
        if all(
            abs(a - b) <= 1e-5 * abs(a)
            for detector, place in dem.get_detector_coordinates().items()
            for a, b in zip(place, places[detector], strict=False)
        )
    ]
    if not fitting:
        raise InputError(
            "The given DEM has as many detectors as the task, but at other coordinates, so it "
            "belongs to another circuit, such as the other basis. Give the DEM of this one."
        )
    if len(fitting) > 1:
        raise InputError(
            f"{len(fitting)} of the given DEMs fit the task with {size(task)}, and nothing tells "
            "them apart. Collect those circuits in separate runs, or use sinter_tasks."
        )
    return fitting[0]


@dataclass(frozen=True, eq=False)
class _DecoderWithDems(sinter.Decoder):  # type: ignore[misc, unused-ignore]
    decoder: str
    given: tuple[stim.DetectorErrorModel, ...]


class TasksDem(_DecoderWithDems):
    """A decoder with the task's own DEM, whose failures are clear errors."""

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> CheckedDecoder:
        return compile_decoder(self.decoder, dem)


class GivenDem(_DecoderWithDems):
    """A decoder that ignores the task's DEM."""

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> CheckedDecoder:
        if not self.given:
            raise InputError(
                f"The decoder given-dem-{self.decoder} was given no DEM. Set the environment "
                f"variable {VARIABLE} to its path, or call sinter_decoders(dem=...)."
            )
        return compile_decoder(self.decoder, _dem_for_task(self.given, dem))


@dataclass(frozen=True, eq=False)
class SelfCalibrating(_DecoderWithDems):
    """A decoder that refits its DEM as it goes."""

    forget_after: int | str | None = None

    def compile_decoder_for_dem(
        self, *, dem: stim.DetectorErrorModel
    ) -> "CheckedDecoder | _SelfCalibratingCompiled":
        prior = _dem_for_task(self.given, dem) if self.given else dem
        model = folded_model(prior)
        if not model.num_classes:
            return compile_decoder(self.decoder, prior)
        return _SelfCalibratingCompiled(self.decoder, model, self.forget_after)


class _SelfCalibratingCompiled(sinter.CompiledDecoder):  # type: ignore[misc, unused-ignore]
    """Decodes each shot with a fit of earlier ones only, however the shots are batched."""

    def __init__(self, name: str, prior: Model, forget_after: int | str | None) -> None:
        self._name = name
        self._decoder = compile_decoder(name, (prior.fold or prior).source)
        self._accumulator = Accumulator(prior, forget_after=forget_after)
        self._uncounted: list[Bytes] = []
        self._seen, self._counted, self._next_fit = 0, 0, _FIRST_FIT
        self._longest_wait = sys.maxsize
        if forget_after == "auto":
            self._longest_wait = _FOLLOWING_SHOTS
        elif forget_after is not None:
            self._longest_wait = max(int(forget_after) // _FITS_A_WINDOW, _FIRST_FIT)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Bytes) -> Bytes:
        events, answers = bit_packed_detection_event_data, []
        while len(events):
            if self._seen == self._next_fit:
                self._refit()
            part, events = np.split(events, [self._next_fit - self._seen])
            answers.append(self._decoder.decode(part)[0])
            self._uncounted.append(part.copy())
            self._seen += len(part)
            if self._seen - self._counted >= _COUNTED_AT_ONCE:
                self._count()
        return np.concatenate(answers) if answers else self._decoder.decode(events)[0]

    def _count(self) -> None:
        if self._uncounted:
            self._accumulator.add(np.concatenate(self._uncounted), bit_packed=True)
            self._uncounted.clear()
            self._counted = self._seen

    def _refit(self) -> None:
        self._count()
        # Warnings on the rates do not touch the count of errors, which is all that Sinter reports.
        with warnings.catch_warnings(action="ignore", category=InsituWarning):
            self._decoder = compile_decoder(self._name, _trusting_silence(self._accumulator.fit()))
        self._next_fit = min(self._seen * _GROWTH, self._seen + self._longest_wait)


def _trusting_silence(fit: FitResult) -> stim.DetectorErrorModel:
    """The fit's DEM, without the coin tosses on detectors that never fired.

    Sinter discards post-selected shots before decoding, so here silence does not mean death.
    """
    tosses = {f"error(0.5) D{d}" for d in np.flatnonzero(fit._aside.states == SILENT)}
    lines = (line for line in fit.dem_text().split("\n") if line not in tosses)
    return stim.DetectorErrorModel("\n".join(lines))
