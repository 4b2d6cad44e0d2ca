"""The flags that choose a decoder."""

import argparse
import importlib
from typing import TYPE_CHECKING

from stim_insitu._base.errors import InputError
from stim_insitu._base.extras import PACKAGES
from stim_insitu._command.options import Flags

if TYPE_CHECKING:
    from stim_insitu._decode.registry import DecoderLike


def add_decoder(parser: Flags, default: str | None = "pymatching") -> None:
    """Adds `--decoder` and `--custom_decoders_module_function`, which `load_decoder` reads."""
    parser.add_argument(
        "--decoder",
        default=default,
        metavar="NAME",
        help=f"pymatching (default), pymatching-correlated, {', '.join(PACKAGES)}, or another of "
        "Sinter's names",
    )
    parser.add_argument(
        "--custom_decoders_module_function",
        metavar="MODULE:FUNCTION",
        help="a function that returns more decoders by name, as for Sinter",
    )


def load_decoder(args: argparse.Namespace) -> "DecoderLike":
    """A custom decoder's object, or else the name once it is known to be one."""
    from stim_insitu._decode.registry import require_decoder, resolve_decoder

    name, custom = args.custom_decoders_module_function, {}
    if name is not None:
        module, _, function = name.partition(":")
        try:
            custom = dict(getattr(importlib.import_module(module), function)())
        except Exception as error:
            raise InputError(
                f"--custom_decoders_module_function {name} failed: {error}. It must be "
                "MODULE:FUNCTION, and the function must return a dict of sinter.Decoder by name."
            ) from None
    decoder = resolve_decoder(args.decoder, custom)
    chosen = decoder if args.decoder in custom else args.decoder
    require_decoder(chosen)
    return chosen
