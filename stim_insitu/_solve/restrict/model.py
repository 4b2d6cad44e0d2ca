"""A model as the detectors that are left see it. They keep their numbers, and faults theirs."""

from dataclasses import dataclass, replace

import numpy as np

from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, find, scramble, sum_by
from stim_insitu._counts.plan import Plan
from stim_insitu._model.exclusive import Slots, probability_of
from stim_insitu._model.kinds import Kind
from stim_insitu._model.model import Model
from stim_insitu._solve.restrict.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Background:
    """Independent errors that are no faults of the model, with estimates of their weights.

    Attributes:
        scale: The factor by which the device is noisier than its prior. If it is given, the errors
            are fitted along with the faults, so that their uncertainty reaches the error bars.
    """

    errors: Ragged
    weights: Floats
    scale: float | None = None


class RestrictedModel(Model):
    """A plan's model without the `dead` detectors, in the shots where no `postselected` one fires.

    A fault no longer flips the dead detectors. One that flips a post-selected detector flips
    nothing at all, and what such faults do together is the `background`. Its fitted part comes as
    further channels, after the model's own, and the rest as constants in `class_weights`.

    Attributes:
        read_through: For each real class, the plan's parity set through which it is read.
    """

    def __init__(
        self, plan: Plan, dead: Bools, postselected: Bools, background: Background, shots: int
    ) -> None:
        whole = plan.model
        self.fold, self.template, self.lines = whole.fold, whole.template, whole.lines
        self.source, self.channels, self.faults = whole.source, whole.channels, whole.faults
        self.num_detectors, self.num_observables = whole.num_detectors, whole.num_observables
        self.slots, self._whole = whole.slots, whole
        classes = whole.classes
        visible = sum_by(classes.rows, postselected[classes.values], len(classes)) == 0
        left = classes.where(visible[classes.rows] & ~dead[classes.values])
        errors, weights = background.errors, background.weights
        if background.scale is not None:
            pieces, fitted = _fitted_part(plan, left, background, shots)
            self._add_channels(pieces, np.minimum(probability_of(fitted) / background.scale, 0.4))
            errors, weights = Ragged.concatenate([errors, pieces]), np.append(weights, -fitted)
        if whole.fold is not None:
            # Windows were laid out for the reach of the widest class, so it stays, with no weight.
            widths = classes.values[classes.starts[1:] - 1] - classes.values[classes.starts[:-1]]
            errors = Ragged.concatenate([errors, classes.take(np.array([widths.argmax()]))])
            weights = np.append(weights, 0.0)

        self._find_symptoms()
        flips = self.symptoms.where(self.symptoms.values < self.num_detectors)
        shown = sum_by(flips.rows, postselected[flips.values], len(flips)) == 0
        flips = flips.where(shown[flips.rows] & ~dead[flips.values])
        self.symptoms = flips
        self._sort_classes(plan, left, Ragged.concatenate([flips, errors]))
        self._constants = sum_by(self._class_of_error, weights, len(self.classes))

    def _sort_classes(self, plan: Plan, left: Ragged, sets: Ragged) -> None:
        """`sets` are the symptoms and then the constant errors; `left` is of the whole classes."""
        keys, example, inverse = np.unique(sets.hashes(), return_index=True, return_inverse=True)
        found, parities = sets.take(example), plan.parities
        through = find(parities.keys, keys)
        # A very large class is read through a few of its detectors, if all of those are left.
        own = parities.sets.take(parities.of_class)
        is_read = np.bincount(left.values, minlength=self.num_detectors) > 0
        intact = np.flatnonzero(sum_by(own.rows, ~is_read[own.values], len(own)) == 0)
        large = find(left.hashes()[intact], keys)
        through = np.where(through >= 0, through, np.append(parities.of_class[intact], -1)[large])
        has_fault = np.bincount(inverse[self.symptom_of_fault], minlength=len(found)) > 0
        real = has_fault & (through >= 0) & (found.sizes > 0)
        order = np.lexsort([np.append(found.values, -1)[found.starts[:-1]], ~real])
        order = order[found.sizes[order] > 0]
        index = np.full(len(found), -1, np.int64)
        index[order] = np.arange(len(order))
        self.classes, self.num_classes = found.take(order), int(real.sum())
        self.read_through: Ints = through[order[: self.num_classes]]
        self.class_of_symptom, self._class_of_error = np.split(index[inverse], [len(self.symptoms)])
        # A class whose parities were not counted is not fitted, like a pseudo-fault class.
        of_fault = self.class_of_symptom[self.symptom_of_fault]
        self.class_of_fault = np.where(of_fault < self.num_classes, of_fault, -1)

    def _add_channels(self, flips: Ragged, priors: Floats) -> None:
        """Adds a channel of one fault for each set of detectors, each a site of its own."""
        channels, faults, new = self.channels, self.faults, np.arange(len(flips))
        if not len(new):
            return
        zeros, ones = 0 * new, 0 * new + 1
        self.channels = replace(
            channels,
            kinds=[*channels.kinds, Kind("cancelling faults", "")],
            kind=np.append(channels.kind, zeros + len(channels.kinds)),
            qubits=Ragged.concatenate([channels.qubits, Ragged.from_lists([[]] * len(new))]),
            layer=np.append(channels.layer, zeros),
            origin=np.append(channels.origin, channels.origin.max() + 1 + new),
            site=np.append(channels.site, channels.site.max() + 1 + new),
            role=np.append(channels.role, zeros + len(channels.role_names)),
            role_names=[*channels.role_names, "cancelling faults"],
            rank=np.append(channels.rank, ones),
            generators=Ragged.concatenate([channels.generators, flips]),
        )
        self.faults = replace(
            faults,
            paulis=[*faults.paulis, "several"],
            pauli=np.append(faults.pauli, zeros + len(faults.paulis)),
            channel=np.append(faults.channel, len(channels) + new),
            position=np.append(faults.position, zeros),
            slot=np.append(faults.slot, ones),
            prior=np.append(faults.prior, priors),
        )
        self.slots = Slots(self.channels.rank, self.faults.channel, self.faults.slot)

    def class_weights(self, probabilities: Floats) -> Floats:
        return super().class_weights(probabilities) + self._constants

    @property
    def detectable(self) -> Bools:
        """As in the whole model, so that a site that is now unseen follows those of its kind."""
        added = len(self.faults) - len(self._whole.faults)
        return np.append(self._whole.detectable, np.ones(added, bool))


def _fitted_part(
    plan: Plan, classes: Ragged, background: Background, shots: int
) -> tuple[Ragged, Floats]:
    """The background as sets whose parities were counted, each of at least an event's weight.

    An error that is no class is cut into such sets. They give the counted parities nearly the same
    means as it does, and so can stand for the uncertainty of its weight.
    """
    errors, keys = background.errors, plan.parities.keys
    is_class = find(classes.hashes()[: len(plan.classes)], errors.hashes()) >= 0
    parts, weights = [errors.take(np.flatnonzero(is_class))], [background.weights[is_class]]
    rest, weight = errors.take(np.flatnonzero(~is_class)), background.weights[~is_class]
    while len(rest):
        key, size = np.zeros(len(rest), np.uint64), np.zeros(len(rest), np.int64)
        taken = np.zeros(len(rest.values), bool)
        for place in range(int(rest.sizes.max())):
            rows = np.flatnonzero((rest.sizes > place) & (size < SETTINGS.largest_piece))
            entries = rest.starts[rows] + place
            longer = key[rows] ^ scramble(rest.values[entries])
            fits = (find(keys, longer) >= 0) | (place == 0)
            key[rows[fits]], taken[entries[fits]] = longer[fits], True
            size[rows[fits]] += 1
        counted = np.flatnonzero(find(keys, key) >= 0)
        parts.append(rest.where(taken).take(counted))
        weights.append(weight[counted])
        more = np.flatnonzero(rest.sizes > size)
        rest, weight = rest.where(~taken).take(more), weight[more]
    pieces = Ragged.concatenate(parts)
    _, example, inverse = np.unique(pieces.hashes(), return_index=True, return_inverse=True)
    totals = sum_by(inverse, np.concatenate(weights), len(example))
    matters = totals * shots > 1
    return pieces.take(example[matters]), totals[matters]
