"""Writes api.md from the docstrings of the public names: `python docs/make_api.py`."""

import dataclasses
import inspect
from functools import cached_property
from pathlib import Path

import stim_insitu

_HEAD = """# API reference

Every public name of `stim_insitu`. Whatever lies in a module with a leading underscore may change.
`python docs/make_api.py` writes this page from the docstrings, whose examples run in the tests.
For the command line, see `stim-insitu COMMAND --help`.
"""


def _call(name, function):
    """The signature without annotations, which differ between versions of Python."""
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return name + str(inspect.Signature(parameters))


def _block(head, thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    return "\n".join(["```text", head, *(["", text] if text else []), "```"])


def _entry(name):
    thing = getattr(stim_insitu, name)
    if not inspect.isclass(thing):
        return _block(_call(name, thing), thing)
    made_by_users = inspect.isfunction(thing.__init__) and not _is_result(thing)
    blocks = [_block(_call(name, thing) if made_by_users else _class_head(name, thing), thing)]
    for key, member in vars(thing).items():
        if key.startswith("_"):
            continue
        if isinstance(member, property | cached_property):
            blocks.append(_block(f"{name}.{key}", member))
        elif inspect.isroutine(member):
            blocks.append(_block(_call(f"{name}.{key}", getattr(thing, key)), getattr(thing, key)))
    return "\n\n".join(blocks)


def _class_head(name, kind):
    """The class's name, with its fields unless its docstring lists them."""
    if not dataclasses.is_dataclass(kind) or "Attributes:" in kind.__doc__:
        return f"class {name}"
    fields = [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
    return f"class {name}: {', '.join(fields)}" if fields else f"class {name}"


def _heading(name):
    """Anchors ignore case, so `Demo` needs another heading than `demo`."""
    return f"{name} class" if name != name.lower() and name.lower() in stim_insitu.__all__ else name


def _is_result(kind):
    return hasattr(kind, "__dataclass_fields__") and kind is not stim_insitu.ShotFiles


def page():
    names = sorted(stim_insitu.__all__, key=lambda name: (name[0].isupper(), name))
    index = ", ".join(f"[`{name}`](#{_heading(name).lower().replace(' ', '-')})" for name in names)
    entries = [f"\n## {_heading(name)}\n\n{_entry(name)}" for name in names]
    return "\n".join([_HEAD, index, *entries, ""])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
