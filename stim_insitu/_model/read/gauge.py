"""Gauge detectors: those that are random on purpose, even without noise.

A *gauge* is a set of detectors that a fair coin flips together. Events that differ by gauges say
the same about the noise. So both the faults' symptoms and the shots are *reduced*: gauges are added
until the last detector of each is silent. What remains is deterministic, and is fitted as usual.

The permission travels in the circuit, as a line that Stim ignores.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes, Ragged
from stim_insitu._base.errors import warn
from stim_insitu._base.gf2 import Span
from stim_insitu._model.limits import check_size
from stim_insitu._model.read.dem_text import DemLines

_Source = TypeVar("_Source")

PERMISSION_TAG = "allow_gauge_detectors"
PERMISSION = f"I_ERROR[{PERMISSION_TAG}]"


def allows_gauge(source: object) -> bool:
    """Whether this is a circuit that carries the permission."""
    return isinstance(source, stim.Circuit) and PERMISSION in str(source)


def allowing_gauge(source: _Source, allow_gauge_detectors: bool) -> _Source:
    """The source, with the permission in front if that is given and it is a circuit that needs it.

    >>> print(allowing_gauge(stim.Circuit("MX 0\\nDETECTOR rec[-1]"), True)[0])
    I_ERROR[allow_gauge_detectors]
    >>> len(allowing_gauge(stim.Circuit("M 0\\nDETECTOR rec[-1]"), True))
    2
    """
    is_dem = isinstance(source, stim.DetectorErrorModel)
    if allow_gauge_detectors and is_dem and "error(0.5) " in str(source):
        warn(
            "Gauge detectors are known only from a circuit. In a DEM, a gauge is an error of "
            "probability 0.5, which saturates the classes beside it. Pass the circuit."
        )
    if not allow_gauge_detectors or not isinstance(source, stim.Circuit) or allows_gauge(source):
        return source
    check_size(detectors=source.num_detectors, observables=source.num_observables)
    try:
        source.without_noise().detector_error_model()
    except (ValueError, IndexError):  # Any other cause is named when the model is read.
        return cast(_Source, stim.Circuit(PERMISSION) + source)
    return cast(_Source, source)


@dataclass(frozen=True, eq=False)
class Gauges:
    """A circuit's gauges, as their `texts` in a DEM, and what each target is reduced to."""

    texts: list[str]
    images: Ragged
    num_detectors: int

    @staticmethod
    def of(source: Any) -> "Gauges | None":
        """None unless the source is a circuit with the permission, and Stim finds gauges in it."""
        if not allows_gauge(source):
            return None
        size = source.num_detectors
        try:
            dem = source.without_noise().detector_error_model(allow_gauge_detectors=True)
        except (ValueError, IndexError):
            return None
        lines, span, ending_at = DemLines.of(dem, size), Span(frozenset[int](), max), {}
        for gauge in map(frozenset, lines.symptoms.to_lists()):
            if rest := span.reduce(gauge)[0]:
                span.add(rest)
                ending_at[max(rest)] = rest
        images = [frozenset({target}) for target in range(size + source.num_observables)]
        for last in sorted(ending_at):
            images[last] = frozenset()
            for earlier in ending_at[last] - {last}:
                images[last] ^= images[earlier]
        table = Ragged.from_lists([sorted(image) for image in images])
        return Gauges(lines.texts, table, size) if ending_at else None

    def reduced(self, symptoms: Ragged) -> Ragged:
        """These sets of targets, reduced.

        >>> circuit = stim.Circuit(f"{PERMISSION}\\nMX 0 0\\nDETECTOR rec[-2]\\nDETECTOR rec[-1]")
        >>> Gauges.of(circuit).reduced(Ragged.from_lists([[0], [1], [0, 1]])).to_lists()
        [[0], [0], []]
        """
        parts = self.images.take(symptoms.values)
        return Ragged(parts.starts[symptoms.starts], parts.values).odd()

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        size, images = self.num_detectors, self.images.take(np.arange(self.num_detectors))
        ones = np.ones(len(images.values), np.uint8)
        return sparse.csr_array((ones, (images.values, images.rows)), (size, size))

    def reduced_shots(self, events: Bytes) -> Bytes:
        """These bit-packed detection events, reduced."""
        bits = np.unpackbits(events.T, axis=0, count=self.num_detectors, bitorder="little")
        odd = (self._matrix @ bits) & 1  # A sum that overflows keeps its parity.
        return np.ascontiguousarray(np.packbits(odd, axis=0, bitorder="little").T)
