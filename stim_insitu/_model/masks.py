"""Masks over a model's detectors or observables, given as Sinter takes them."""

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.arrays import Bools
from stim_insitu._base.errors import InputError
from stim_insitu._model.model import Model, Source


def checked_mask(name: str, mask: ArrayLike | None, size: int) -> Bools:
    """The argument of this name, which is None, bools or packed bits, as `size` bools."""
    width = (size + 7) // 8
    mask = np.zeros(size, bool) if mask is None else np.asarray(mask)
    if mask.dtype == np.uint8 and mask.shape == (width,):
        mask = np.unpackbits(mask, count=size, bitorder="little").astype(bool)
    if mask.dtype != bool or mask.shape != (size,):
        raise InputError(
            f"{name} is {mask.dtype} of shape {mask.shape}, but bool of shape ({size},), or "
            f"bit-packed uint8 of shape ({width},), is expected."
        )
    return mask


def postselected_detectors(source: Source | Model, mask: ArrayLike | None) -> tuple[int, ...]:
    """The detectors that a `postselection_mask` marks.

    >>> import stim
    >>> postselected_detectors(stim.DetectorErrorModel("error(0.1) D0 D1"), [False, True])
    (1,)
    """
    if mask is None or not isinstance(source, Source | Model):  # `Model` refuses anything else.
        return ()
    size = (source.fold or source if isinstance(source, Model) else source).num_detectors
    return tuple(np.flatnonzero(checked_mask("postselection_mask", mask, size)).tolist())


def hides_every_class(model: Model, postselected: Bools) -> bool:
    """Whether each class flips a post-selected detector, so that kept shots show none."""
    classes = model.classes.take(np.arange(model.num_classes))
    return bool(classes.where(postselected[classes.values]).sizes.all())
