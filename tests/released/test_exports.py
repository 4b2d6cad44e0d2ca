"""A user can name the type of whatever the public functions return."""

import ast
import inspect
import re
from functools import cached_property
from pathlib import Path

import stim_insitu

PACKAGE = Path(stim_insitu.__file__).parent
PUBLIC = {name: getattr(stim_insitu, name) for name in stim_insitu.__all__}


def _returned(value):
    """The annotations of what a function returns, or of what a class holds and returns."""
    if isinstance(value, property | cached_property):
        value = value.fget if isinstance(value, property) else value.func
    if inspect.isroutine(value):
        yield inspect.signature(value).return_annotation
    elif inspect.isclass(value):
        fields = inspect.get_annotations(value)
        yield from (fields[name] for name in fields if not name.startswith("_"))
        for name in vars(value):
            if not name.startswith("_"):
                yield from _returned(getattr(value, name))


def unexported(public):
    """The package's classes that the annotations name, and that are not public themselves."""
    sources = "\n".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    ours = set(re.findall(r"^class (\w+)", sources, re.MULTILINE))
    named = set()
    for value in public.values():
        # A bare word is a forward reference. Other packages' classes come with their module.
        text = " ".join(map(str, _returned(value)))
        named.update(re.findall(r"(?<![\w.])(?:stim_insitu[\w.]*\.)?(\w+)(?![\w.])", text))
    return (named & ours) - set(public)


def test_every_type_that_is_returned_or_held_is_exported():
    # `FitResult` and `Counts` document these as free to change between releases.
    assert unexported(PUBLIC) == {"Estimate", "FoldedFit", "Folding", "Patterns", "Period"}


def test_a_missing_export_is_found():
    hidden = {"Share", "ScalePoint", "Analysis"}
    public = {name: value for name, value in PUBLIC.items() if name not in hidden}
    assert unexported(public) >= hidden


def test_type_checkers_see_the_same_names_as_python():
    tree = ast.parse((PACKAGE / "__init__.py").read_text(encoding="utf-8"))
    (block,) = [node for node in tree.body if isinstance(node, ast.If)]
    seen = {alias.asname: line.module for line in block.body for alias in line.names}
    assert seen == {name: f"stim_insitu.{home}" for name, home in stim_insitu._HOMES.items()}
