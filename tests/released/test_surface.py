"""All that a release offered still works. Additions pass; a removal or a renaming fails."""

import argparse
from pathlib import Path
from types import SimpleNamespace

import pytest
from released import surface

import stim_insitu

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


@pytest.mark.slow
def test_every_release_still_holds_and_every_result_is_of_a_public_class():
    current, classes = surface.survey()
    assert {stim_insitu.FitResult, stim_insitu.Share} <= classes
    assert classes - {getattr(stim_insitu, name) for name in stim_insitu.__all__} == set()
    assert RELEASES
    for release in RELEASES:
        assert surface.broken(set(release.read_text().splitlines()), current) == [], release.name


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda source, shots=1, *, seed=None: 0, False),
        (lambda source, shots=1, *, threads=1, seed=None: 0, False),
        (lambda source=None, shots=1, seed=None: 0, False),
        (lambda source, shots=1: 0, True),
        (lambda circuit, shots=1, *, seed=None: 0, True),
        (lambda source, shots=2, *, seed=None: 0, True),
        (lambda source, *, shots=1, seed=None: 0, True),
        (lambda source, rounds=1, shots=1, *, seed=None: 0, True),
        (lambda source, shots=1, *, decoder, seed=None: 0, True),
    ],
)
def test_a_changed_signature_is_noticed(later, breaks):
    released = set(surface.call_facts("f", lambda source, shots=1, *, seed=None: 0))
    assert bool(surface.broken(released, set(surface.call_facts("f", later)))) == breaks


def _flags(flag, **options):
    parser = argparse.ArgumentParser()
    parser.add_argument(flag, **options)
    return set(surface.flag_facts("fit", parser))


def test_a_changed_flag_is_noticed():
    released = _flags("--solver", choices=["a", "b"])
    assert not surface.broken(released, _flags("--solver", choices=["a", "b", "c"]))
    assert surface.broken(released, _flags("--solver", choices=["a"]))
    assert surface.broken(released, _flags("--method", choices=["a", "b"]))
    assert surface.broken(released, _flags("--solver", choices=["a", "b"], required=True))


class _Result(SimpleNamespace):
    __module__ = "stim_insitu"


@pytest.mark.parametrize(
    "facts",
    [
        lambda names: surface.key_facts("f.json", {"rows": [dict.fromkeys(names)]}),
        lambda names: surface.result_facts("f()", [_Result(**dict.fromkeys(names))], set()),
        lambda names: surface.result_facts("f()", stim_insitu.Table(dict.fromkeys(names)), set()),
    ],
    ids=["key", "attribute", "column"],
)
def test_a_renaming_within_a_result_is_noticed(facts):
    released = set(facts(["stderr"]))
    assert not surface.broken(released, set(facts(["stderr", "low"])))
    assert surface.broken(released, set(facts(["error"])))
