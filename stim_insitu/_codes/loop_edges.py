"""Whether the ends of a circuit's loops cut a layer that its flattened copy has whole."""

from typing import NamedTuple


class Layer(NamedTuple):
    """The qubits of a layer's first operation, and those of all of them."""

    first: list[int]
    busy: set[int]


class LoopEdges:
    """Follows the layers, TICKs and inner loops of one block, in order.

    Attributes:
        cut_a_layer: Two layers that would be one without the loops get other noise for it.
    """

    def __init__(self, num_qubits: int, *, has_ticks: bool) -> None:
        self.cut_a_layer = False
        self._num_qubits, self._has_ticks = num_qubits, has_ticks
        self._is_empty = True
        # The block's first layer and its latest one, unless a TICK stands before or after.
        self._first: Layer | None = None
        self._last: Layer | None = None

    def tick(self) -> None:
        self._is_empty, self._last = False, None

    def layer(self, layer: Layer) -> None:
        if self._is_empty:
            self._first = layer
        self.cut_a_layer |= self._would_join(self._last, layer)
        self._is_empty, self._last = False, layer

    def loop(self, body: "LoopEdges", passes: int) -> None:
        if body._first is not None:
            self.layer(body._first)
        if not body._is_empty:
            self._is_empty, self._last = False, body._last
        between_passes = passes > 1 and self._would_join(body._last, body._first)
        self.cut_a_layer |= body.cut_a_layer or between_passes

    def _would_join(self, before: Layer | None, after: Layer | None) -> bool:
        if before is None or after is None:
            return False
        if not self._has_ticks:
            return before.busy.isdisjoint(after.first)
        # Where no qubit ever idles, two layers get the noise of one.
        return min(len(before.busy), len(after.busy)) < self._num_qubits
