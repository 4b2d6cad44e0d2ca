"""The packages that only some jobs need, each of which an extra of ours installs."""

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
# The packages of the extras that convert circuits.
CONVERTERS = {"qiskit": "qiskit qiskit-qasm3-import", "cirq": "cirq-core stimcirq"}


def import_extra(extra: str, module: str) -> Any:
    """A module that an extra installs, or else an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        if extra in CONVERTERS:
            packages = CONVERTERS[extra]
            needs = f"Converting this circuit needs the {extra} extra"
        else:
            packages = PACKAGES[extra]
            needs = f"The decoder {extra!r} needs the {packages} package"
        raise InputError(
            f"{needs} ({error}). Run `pip install {packages}`, or "
            f'`pip install ".[{extra}]"` in the source folder.'
        ) from None
