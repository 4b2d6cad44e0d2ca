"""One channel as a line of a circuit, at given probabilities and full precision."""

from stim_insitu._model.read.template import Origin, head

# Once its Paulis differ, the left is written as the right.
GENERAL_FORM = {
    "DEPOLARIZE1": "PAULI_CHANNEL_1",
    "DEPOLARIZE2": "PAULI_CHANNEL_2",
    "HERALDED_ERASE": "HERALDED_PAULI_CHANNEL_1",
}


def noise_line(origin: Origin, rates: list[float], link: int) -> str:
    """The channel with these exclusive faults; of an ELSE chain, only the given link."""
    if origin.link_tags:
        left = 1 - sum(rates[:link])
        chance = min(1.0, rates[link] / left) if left > 0 else 0.0
        start = head("ELSE_CORRELATED_ERROR" if link else "E", origin.link_tags[link])
        return f"{start}({chance!r}) {origin.targets[link]}"
    name = origin.kind.instruction
    if name in GENERAL_FORM and all_equal(rates):
        rates = [rates[0] * len(rates)]
    else:
        name = GENERAL_FORM.get(name, name)
    return f"{head(name, origin.kind.tag)}({', '.join(map(repr, rates))}) {origin.targets[0]}"


def all_equal(rates: list[float]) -> bool:
    return max(rates) - min(rates) <= 1e-14 * rates[0]
