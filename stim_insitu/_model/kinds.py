"""Kinds of channel, and the words in a tag that have a meaning."""

from dataclasses import dataclass

from stim_insitu._base.errors import InputError


@dataclass(frozen=True)
class Kind:
    """The channels that share an instruction and a tag.

    >>> kind = Kind("DEPOLARIZE2", "cz;tie=coupler_7")
    >>> kind.tie, kind.fixed, kind.uniform
    ('coupler_7', False, False)
    """

    instruction: str
    tag: str

    @property
    def _words(self) -> list[str]:
        return [word.strip() for word in self.tag.split(";")]

    @property
    def fixed(self) -> bool:
        return "fixed" in self._words

    @property
    def uniform(self) -> bool:
        return "uniform" in self._words

    @property
    def unmodelled(self) -> bool:
        return "unmodelled" in self._words

    @property
    def tie(self) -> str | None:
        names = {word[4:].strip() for word in self._words if word.startswith("tie=")}
        if len(names) > 1 or "" in names:
            raise InputError(
                f"The tag of {self} must name exactly one tie, as in [tie=coupler_7]. "
                "Channels that share probabilities take the same name."
            )
        return names.pop() if names else None

    def __str__(self) -> str:
        return f"{self.instruction}[{self.tag}]" if self.tag else self.instruction
