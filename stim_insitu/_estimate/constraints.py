"""What the tags and the options hold together: fixed, tied and uniform channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._base.errors import InputError, warn
from stim_insitu._model.fold.fold import lowest_connected
from stim_insitu._model.model import Model


@dataclass(frozen=True, eq=False)
class Constraints:
    """For each fault of one or more models, laid end to end:

    Attributes:
        leader: The fault whose probability it shares; itself, if it is not tied.
        prior: Its prior, averaged over its tie.
        fixed: It is known, and never fitted.
        blind: No detector sees any fault of its site, so it keeps its prior.
        uniform: Its channel keeps its ratios between Paulis.
        channel: Its channel, numbered across the models.
    """

    leader: Ints
    prior: Floats
    fixed: Bools
    blind: Bools
    uniform: Bools
    channel: Ints

    @property
    def free(self) -> Bools:
        return ~(self.fixed | self.blind)

    @property
    def tied(self) -> Bools:
        return np.asarray(np.bincount(self.leader)[self.leader] > 1)

    @staticmethod
    def of(models: Sequence[Model], *, tie_rounds: bool = False) -> "Constraints":
        start = offsets(np.array([len(model.channels) for model in models]))
        channel = np.concatenate([m.faults.channel + start[i] for i, m in enumerate(models)])
        slots = Ragged.from_pairs(
            channel, np.concatenate([m.faults.slot for m in models]), start[-1]
        )
        leads = np.arange(start[-1])
        fixed, uniform, blind = (np.zeros(start[-1], bool) for _ in range(3))
        ties: dict[str, list[tuple[str, Ints]]] = {}
        for model, first in zip(models, start.tolist(), strict=False):
            channels, span = model.channels, slice(first, first + len(model.channels))
            fixed[span] = np.array([kind.fixed for kind in channels.kinds])[channels.kind]
            uniform[span] = np.array([kind.uniform for kind in channels.kinds])[channels.kind]
            _warn_of_overmixing(model, model.overmixed & ~fixed[span])
            fixed[span] |= model.overmixed
            seen = model.sum_by_channel(1.0 * model.detectable)
            blind[span] = (sum_by(channels.site, seen, 0) == 0)[channels.site]
            if tie_rounds:
                _, passes, origin = np.unique(
                    channels.origin, return_index=True, return_inverse=True
                )
                leads[span] = first + passes[origin]
            if model.fold is not None:
                members_twice = np.tile(np.arange(len(channels)), 2)
                leaders = np.append(leads[span] - first, model.fold.leader)
                leads[span] = first + lowest_connected(len(channels), members_twice, leaders)
            members = Ragged.from_pairs(
                channels.kind, np.arange(len(channels)), len(channels.kinds)
            )
            for index, kind in enumerate(channels.kinds):
                if kind.tie is not None:
                    ties.setdefault(kind.tie, []).append((str(kind), first + members[index]))
        for name, parts in ties.items():
            tied = np.concatenate([part for _, part in parts])
            _check_tie(name, [kind for kind, _ in parts], slots.take(tied), fixed[tied])
            leads[tied], uniform[tied] = tied.min(), uniform[tied].any()
        blind = (sum_by(leads, 1.0 * ~blind, len(leads)) == 0)[leads]

        leader = slots.starts[leads[channel]] + np.arange(len(channel)) - slots.starts[channel]
        prior = np.concatenate([model.faults.prior for model in models])
        excess = sum_by(leader, prior - prior[leader], len(prior))[leader]
        mean = prior[leader] + excess / np.bincount(leader)[leader]
        prior = np.where(fixed[channel], prior, mean)
        return Constraints(
            leader, prior, fixed[channel], (blind & ~fixed)[channel], uniform[channel], channel
        )


def _check_tie(name: str, kinds: list[str], slots: Ragged, fixed: Bools) -> None:
    involved = ", ".join(dict.fromkeys(kinds))
    sizes = slots.sizes
    if (sizes != sizes[0]).any() or (slots.values.reshape(len(sizes), -1) != slots[0]).any():
        raise InputError(
            f"The channels with tie={name} ({involved}) cannot share one set of probabilities: "
            "they do not have the same faults. Tie only channels of the same form, with their "
            "zero probabilities in the same places."
        )
    if fixed.any() != fixed.all():
        raise InputError(
            f"Of the channels with tie={name} ({involved}), some are fixed and some are not. "
            "Tag all of them fixed, or none."
        )


def _warn_of_overmixing(model: Model, channels: Bools) -> None:
    if channels.any():
        kinds = dict.fromkeys(str(model.channels.kinds[k]) for k in model.channels.kind[channels])
        warn(
            f"{channels.sum()} channel(s) of {', '.join(kinds)} flip a parity more often than not, "
            "which cannot be fitted, so they keep their prior. Tag them [fixed] to say so, or "
            "write the certain part as a gate."
        )
