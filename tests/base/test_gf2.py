"""Elimination over GF(2), against the span written out."""

from functools import reduce
from operator import xor

from hypothesis import given
from hypothesis import strategies as st

from stim_insitu._base.gf2 import Span, lowest_bit


@given(st.lists(st.integers(0, 63), max_size=6), st.sampled_from([int.bit_length, lowest_bit]))
def test_a_span_holds_exactly_the_sums_of_its_vectors(vectors, pivot):
    span, sums = Span(0, pivot), {0}
    for k, vector in enumerate(vectors):
        assert span.add(vector, 1 << k) == (vector not in sums)
        sums |= {vector ^ other for other in sums}
    assert {vector for vector in range(64) if vector in span} == sums
    for vector in sums:
        parts = span.reduce(vector)[1]
        assert reduce(xor, [v for k, v in enumerate(vectors) if parts >> k & 1], 0) == vector
