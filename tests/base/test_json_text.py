import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stim_insitu import Table
from stim_insitu._base.json_text import json_text, plain_json


def test_json_is_strict_and_takes_numpy():
    value = {
        "NaN": "NaN",
        "scalars": [np.float32(0.5), np.int64(3), np.True_, np.float64("inf"), -np.inf],
        "records": [{"a": np.array([[1.0, np.nan]])}, {np.int64(2): np.float32("nan")}],
    }
    assert json.loads(json_text(value)) == {
        "NaN": "NaN",
        "scalars": [0.5, 3, True, None, None],
        "records": [{"a": [[1.0, None]]}, {"2": None}],
    }
    nan, awkward = float("nan"), ["[NaN", "\x01NaN", "}, {"]
    assert json_text(nan) == "null\n"
    for given_value, expected in (([nan, 1], [None, 1]), ([1, -np.inf], [1, None]), (awkward,) * 2):
        assert json.loads(json_text([{"a": given_value}] * 2)) == [{"a": expected}] * 2
    with pytest.raises(TypeError):
        json_text({"a": object()})


@given(
    st.recursive(
        st.none() | st.integers() | st.text() | st.floats(allow_nan=False, allow_infinity=False),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
        max_leaves=12,
    )
)
def test_json_round_trip(value):
    assert json.loads(json_text(value)) == value


@given(
    st.recursive(
        st.floats() | st.sampled_from(["NaN", "[Infinity", "\x01NaN"]),
        lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from("ab"), inner),
        max_leaves=8,
    )
)
def test_the_quick_replacement_of_nan_agrees_with_the_plain_one(value):
    expected = json.loads(json.dumps(value), parse_constant=lambda _: None)
    assert plain_json(value) == expected
    assert json.loads(json_text(value), parse_constant=pytest.fail) == expected


def test_a_tables_records_hold_only_pythons_own_values():
    table = Table({"n": np.array([1]), "p": np.array([np.inf]), "paulis": [{"X": np.nan}]})
    assert json.dumps(table.to_records()) == '[{"n": 1, "p": null, "paulis": {"X": null}}]'
