"""The one list of decoders that this package knows something about, with their capabilities.

To add a decoder, add an entry to `DECODERS`. Any other of Sinter's decoders, and any object of a
user's, works without one, and is treated as a black box.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from stim_insitu._base.arrays import Bytes, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._base.extras import import_extra

if TYPE_CHECKING:
    import sinter

DecoderLike: TypeAlias = "str | sinter.Decoder"


@dataclass(frozen=True)
class Capabilities:
    """What other code may assume of a decoder. The defaults assume nothing.

    Attributes:
        graphlike_only: It needs each error in pieces of at most two detectors.
        separable: It decodes each connected part of its graph by itself, so the parts that touch
            no observable need not be sampled.
        slow: It takes milliseconds on a large model, where matching takes microseconds.
        matching_passes: 1 if it is exactly PyMatching, 2 if exactly correlated PyMatching, else 0.
        correction_costs: From the compiled decoder and bit-packed detection events to the sum of
            `log((1 - p) / p)` over each shot's correction. None if it cannot tell.
        reweighable: From a DEM to a compiled decoder whose `reweigh(probabilities)` sets the
            probability of each error of the flattened DEM. None if a new prior must be compiled.
    """

    graphlike_only: bool = False
    separable: bool = False
    slow: bool = False
    matching_passes: int = 0
    correction_costs: Callable[[Any, Bytes], Floats] | None = None
    reweighable: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class DecoderEntry:
    """How to get a decoder, what it can do, and the module that its extra installs, if any."""

    load: Callable[[], "sinter.Decoder"]
    capabilities: Capabilities
    needs: str | None = None


def _from_sinter(name: str) -> "sinter.Decoder":
    import sinter

    return sinter.BUILT_IN_DECODERS[name]


def _ours(module: str, name: str, *arguments: Any) -> Any:
    return getattr(import_module(f"stim_insitu._decode.{module}"), name)(*arguments)


def _belief_propagation(module: str, name: str) -> DecoderEntry:
    """A decoder that compiles to a `CompiledBp`, and always finds a correction."""
    return DecoderEntry(
        partial(_ours, module, name),
        Capabilities(
            slow=True,
            correction_costs=_own_costs,
            reweighable=partial(_compile_ours, module, name),
        ),
        "ldpc",
    )


def _compile_ours(module: str, name: str, dem: Any) -> Any:
    return _ours(module, name).compile_decoder_for_dem(dem=dem)


def _matching_costs(compiled: Any, events: Bytes, *, correlated: bool) -> Floats:
    _, costs = compiled.matcher.decode_batch(
        events, bit_packed_shots=True, return_weights=True, enable_correlations=correlated
    )
    return np.asarray(costs)


def _own_costs(compiled: Any, events: Bytes) -> Floats:
    return np.asarray(compiled.decode_with_costs(events)[1])


DECODERS = {
    "pymatching": DecoderEntry(
        partial(_from_sinter, "pymatching"),
        Capabilities(
            graphlike_only=True,
            separable=True,
            matching_passes=1,
            correction_costs=partial(_matching_costs, correlated=False),
            reweighable=partial(_ours, "matching", "ReweighableMatching"),
        ),
    ),
    "pymatching-correlated": DecoderEntry(
        partial(_from_sinter, "pymatching-correlated"),
        Capabilities(
            graphlike_only=True,
            matching_passes=2,
            correction_costs=partial(_matching_costs, correlated=True),
        ),
    ),
    "fusion_blossom": DecoderEntry(
        partial(_from_sinter, "fusion_blossom"), Capabilities(graphlike_only=True)
    ),
    "bposd": _belief_propagation("bposd", "BpOsd"),
    "bplsd": _belief_propagation("bposd", "BpLsd"),
    "relay-bp": DecoderEntry(
        partial(_ours, "outside", "RelayBp"),
        Capabilities(slow=True, reweighable=partial(_compile_ours, "outside", "RelayBp")),
        "relay_bp",
    ),
    "tesseract": DecoderEntry(
        partial(_ours, "outside", "Tesseract"), Capabilities(slow=True), "tesseract_decoder"
    ),
    "chromobius": DecoderEntry(
        partial(_ours, "outside", "Chromobius"), Capabilities(), "chromobius"
    ),
    "beliefmatching": DecoderEntry(
        partial(_ours, "outside", "BeliefMatching"),
        Capabilities(graphlike_only=True, slow=True),
        "beliefmatching",
    ),
}


def resolve_decoder(
    decoder: DecoderLike, custom_decoders: "Mapping[str, sinter.Decoder] | None" = None
) -> "sinter.Decoder":
    """The decoder of a name: a custom one, else ours, else Sinter's. An object is only checked.

    >>> type(resolve_decoder("pymatching")).__name__
    'PyMatchingDecoder'
    """
    if isinstance(decoder, str):
        decoder = _by_name(decoder, custom_decoders or {})
    if isinstance(decoder, type):
        raise InputError(f"The decoder is a class. Pass an instance: {decoder.__name__}().")
    if not (hasattr(decoder, "compile_decoder_for_dem") or hasattr(decoder, "decode_via_files")):
        raise InputError(
            f"Expected a decoder's name or a sinter.Decoder, but got {type(decoder).__name__}, "
            "which has neither compile_decoder_for_dem nor decode_via_files."
        )
    return decoder


def require_decoder(decoder: DecoderLike) -> None:
    """Refuses an unknown decoder, or one whose package is absent, before any long work."""
    resolve_decoder(decoder)
    if isinstance(decoder, str) and decoder in DECODERS and (module := DECODERS[decoder].needs):
        import_extra(decoder, module)


def _by_name(name: str, custom: "Mapping[str, sinter.Decoder]") -> "sinter.Decoder":
    import sinter

    if name in custom:
        return custom[name]
    if name in DECODERS:
        return DECODERS[name].load()
    if name in sinter.BUILT_IN_DECODERS:
        return sinter.BUILT_IN_DECODERS[name]
    names = ", ".join(sorted({*custom, *DECODERS, *sinter.BUILT_IN_DECODERS}))
    raise InputError(
        f"The decoder {name!r} is unknown. The decoders are {names}; any sinter.Decoder object "
        "works too."
    )


def decoder_name(decoder: DecoderLike) -> str:
    """What messages and results call a decoder."""
    import sinter

    if isinstance(decoder, str):
        return decoder
    for name, built_in in sinter.BUILT_IN_DECODERS.items():
        if built_in is decoder:
            return str(name)
    return str(getattr(decoder, "name", type(decoder).__name__))


def capabilities_of(decoder: DecoderLike) -> Capabilities:
    """A name has its entry's capabilities. An object has only those that its class or name shows.

    >>> capabilities_of("bposd").slow, capabilities_of("vacuous") == Capabilities()
    (True, True)
    """
    if isinstance(decoder, str):
        return DECODERS[decoder].capabilities if decoder in DECODERS else Capabilities()
    graphlike_classes = tuple(
        type(entry.load()) for entry in DECODERS.values() if entry.capabilities.graphlike_only
    )
    matching_passes = 0
    # A subclass may decode in any way, so only Sinter's own class counts as PyMatching.
    if type(decoder) is type(_from_sinter("pymatching")):
        matching_passes = 2 if decoder.use_correlated_decoding else 1
    return Capabilities(
        graphlike_only=isinstance(decoder, graphlike_classes),
        slow=capabilities_of(decoder_name(decoder)).slow,
        matching_passes=matching_passes,
    )
