"""The flags that name post-selected detectors, which several commands share."""

import argparse
from typing import Any

from stim_insitu._base.errors import InputError
from stim_insitu._command import options


def add_detectors(parser: options.Flags) -> None:
    parser.add_argument(
        "--postselected_detectors",
        action="extend",
        type=options.whole_number(0),
        metavar="K",
        nargs="+",
        help="discard shots in which one of these detectors fires",
    )
    parser.add_argument(
        "--postselect_detectors_with_non_zero_4th_coord",
        action="store_true",
        help="discard shots in which such a detector fires",
    )


def is_given(args: argparse.Namespace) -> bool:
    return bool(args.postselected_detectors or args.postselect_detectors_with_non_zero_4th_coord)


def load_detectors(args: argparse.Namespace, source: Any) -> Any:
    """The `postselection_mask` that the flags give, or None without them."""
    if not is_given(args):
        return None
    detectors = list(args.postselected_detectors or ())
    if args.postselect_detectors_with_non_zero_4th_coord:
        from stim_insitu._predict.postselection import flagged_detectors

        detectors += flagged_detectors(source)
    return mask_of("detectors", detectors, source.num_detectors)


def mask_of(what: str, indices: list[int] | None, size: int) -> Any:
    import numpy as np

    if indices and max(indices) >= size:
        raise InputError(
            f"--postselected_{what} names {max(indices)}, but the model has {size} {what}, "
            "numbered from 0."
        )
    return np.isin(np.arange(size), indices or [])
