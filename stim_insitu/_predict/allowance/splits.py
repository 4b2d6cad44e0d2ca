"""The splits within classes, which detection events leave open, at their best and their worst."""

import numpy as np

from stim_insitu._base.arrays import Bools, Ints, Ragged
from stim_insitu._base.errors import warn
from stim_insitu._model.model import Model
from stim_insitu._predict.kernels import flip
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.shot_decoder import ShotDecoder


def open_splits(model: Model) -> tuple[Ints, Bools]:
    """Symptoms that share a class, and faults that flip only observables.

    Without them the shots fix all that the logical error rate depends on. Known noise (`fixed`)
    does not count.
    """
    fixed = np.array([kind.fixed for kind in model.channels.kinds], bool)
    free = ~fixed[model.channels.kind[model.faults.channel]]
    hidden = free & (model.class_of_fault < 0) & (model.symptoms.sizes[model.symptom_of_fault] > 0)
    symptoms = np.unique(model.symptom_of_fault[free & (model.class_of_fault >= 0)])
    classes = model.class_of_symptom[symptoms]
    return symptoms[np.bincount(classes, minlength=1)[classes] > 1], hidden


def undetermined_splits(model: Model, consequence: str) -> tuple[Ints, Bools]:
    """`open_splits`, with a warning if there are any."""
    mixed, hidden = open_splits(model)
    causes = []
    if classes := len(np.unique(model.class_of_symptom[mixed])):
        causes.append(f"in {classes} of its classes the faults differ in the observables")
    if hidden.any():
        causes.append(
            f"{hidden.sum()} of its faults flip an observable and no detector, so that nothing in "
            "the shots limits their rates, which are taken to be at most as modelled"
        )
    if causes:
        warn(
            "The model is not fault tolerant, so detection events do not fix its logical error "
            f"rate: {', and '.join(causes)}. {consequence}"
        )
    return mixed, hidden


def extreme_splits(
    noise: NoiseSampler, shot_decoder: ShotDecoder
) -> tuple[NoiseSampler, NoiseSampler] | None:
    """The noise with each class's whole rate on a symptom that is decoded rightly, and wrongly.

    None if no split matters.
    """
    model = noise.model
    mixed, hidden = undetermined_splits(model, "The interval spans the best and the worst split.")
    if not len(mixed) and not hidden.any():
        return None
    rows, bits = np.zeros((len(mixed), noise.width), np.uint8), noise.bits
    flip(rows, np.arange(len(mixed)), mixed, bits.starts, bits.values)
    group, wrong = model.class_of_symptom[mixed], shot_decoder.fails(rows)

    def all_on_first(rank: Bools) -> Ragged:
        """The symptoms, with each replaced by the one of lowest rank in its class."""
        order = np.lexsort([rank, group])
        chosen = np.arange(len(model.symptoms))
        chosen[mixed] = mixed[order[np.searchsorted(group[order], group)]]
        return model.symptoms.take(chosen)

    chances, leakage = noise.probabilities, noise.leakage
    return (
        NoiseSampler(model, chances * ~hidden, symptoms=all_on_first(wrong), leakage=leakage),
        NoiseSampler(model, chances, symptoms=all_on_first(~wrong), leakage=leakage),
    )
