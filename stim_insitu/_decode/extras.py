"""The packages that decoders need, each of which is an extra of ours."""

from importlib import import_module
from typing import Any

from stim_insitu._base.errors import InputError

# The package on PyPI for each decoder. Its extra has the decoder's name.
PACKAGES = {
    "bposd": "ldpc",
    "bplsd": "ldpc",
    "tesseract": "tesseract-decoder",
    "chromobius": "chromobius",
    "relay-bp": "relay-bp",
    "beliefmatching": "beliefmatching",
}


def import_extra(decoder: str, module: str) -> Any:
    """A module that a decoder needs, or else an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = PACKAGES[decoder]
        raise InputError(
            f"The decoder {decoder!r} needs the {package} package ({error}). Run `pip install "
            f'{package}`, or `pip install ".[{decoder}]"` in the source folder.'
        ) from None
