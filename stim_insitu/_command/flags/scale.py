"""`--scale WHAT=FACTOR`: what if some of the noise were weaker or stronger."""

import argparse
from typing import TYPE_CHECKING

from stim_insitu._base.errors import InputError
from stim_insitu._command.options import Flags

if TYPE_CHECKING:
    from stim_insitu._model.model import Source


def add_scale(parser: Flags) -> None:
    parser.add_argument(
        "--scale",
        action="append",
        type=_factor,
        metavar="WHAT=FACTOR",
        help="multiply the noise of an operation (such as two_qubit_gate or leakage), of a tag, or "
        "of qubit:N. May be repeated",
    )


def load_scale(args: argparse.Namespace, source: "Source") -> dict[str, float]:
    """The factors by name. Names that the circuit or DEM cannot have are refused."""
    from stim_insitu._predict.whatif.scale import Scale

    factors = factors_of(args)
    Scale.of(factors, source)
    return factors


def factors_of(args: argparse.Namespace) -> dict[str, float]:
    """The factors by name, not yet checked against a model."""
    factors: dict[str, float] = {}
    for what, factor in args.scale or ():
        if what in factors:
            raise InputError(f"--scale names {what!r} twice. Give it one factor.")
        factors[what] = factor
    return factors


def _factor(text: str) -> tuple[str, float]:
    what, _, factor = text.rpartition("=")  # A tag may hold the sign itself.
    try:
        if what:
            return what, float(factor)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not WHAT=FACTOR, such as measurement=0.5")
