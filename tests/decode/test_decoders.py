import pickle
import sys

import numpy as np
import pytest
import sinter
import stim

from stim_insitu import predict, tune
from stim_insitu._base.errors import InputError
from stim_insitu._decode.decoders import compile_decoder, first_hyperedge
from stim_insitu._decode.registry import (
    DECODERS,
    Capabilities,
    DecoderEntry,
    capabilities_of,
    resolve_decoder,
)

CHAIN = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.1) D0 D1\nerror(0.1) D1")
EVENTS = np.arange(4, dtype=np.uint8)[:, None]


class FilesOnly(sinter.Decoder):
    def decode_via_files(self, *, dets_b8_in_path, obs_predictions_b8_out_path, **_):
        (np.fromfile(dets_b8_in_path, np.uint8) == 1).tofile(obs_predictions_b8_out_path)


class Returns(sinter.Decoder):
    def __init__(self, answer):
        self.answer = answer

    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return self.answer


@pytest.mark.parametrize("decoder", ["pymatching", "pymatching-correlated", "bposd", FilesOnly()])
def test_decoders_correct_each_single_fault(decoder):
    compiled = compile_decoder(decoder, CHAIN)
    assert compiled.decode(EVENTS)[0].ravel().tolist() == [0, 1, 0, 0]
    assert compiled.decode(EVENTS[:0])[0].shape == (0, 1)


def test_custom_names_come_first_and_unknown_ones_are_listed():
    mine = FilesOnly()
    assert resolve_decoder("bposd", {"bposd": mine}) is mine
    with pytest.raises(InputError, match=r"'matching' is unknown.*bposd.*mine.*pymatching"):
        resolve_decoder("matching", {"mine": mine})
    with pytest.raises(InputError, match="instance"):
        resolve_decoder(FilesOnly)
    with pytest.raises(InputError, match="got int"):
        resolve_decoder(3)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("error(0.1) D0 D1 ^ D2 D3 L0", False),
        ("error(0.1) D0 ^ D1 L0 D2 D3", True),
        ("repeat 2 {\nerror(0.1) D0 D1 D2\nshift_detectors 1\n}", True),
        ("error[D1 D2 D3](0.1) D0", False),
        ("error(0) D0 D1 D2", False),
    ],
)
def test_hyperedges_are_found(text, found):
    assert (first_hyperedge(stim.DetectorErrorModel(text)) is not None) == found


@pytest.mark.parametrize("decoder", ["pymatching", sinter.BUILT_IN_DECODERS["pymatching"]])
def test_matching_refuses_hyperedges(decoder):
    with pytest.raises(InputError, match=r"at most two detectors.*D0 D1 D2.*bposd"):
        compile_decoder(decoder, stim.DetectorErrorModel("error(0.1) D0 D1 D2 L0"))


@pytest.mark.parametrize("decoder", ["pymatching", "bposd"])
def test_a_syndrome_that_the_dem_cannot_explain_is_an_error(decoder):
    compiled = compile_decoder(decoder, stim.DetectorErrorModel("error(0.1) D0 D1 L0"))
    with pytest.raises(InputError, match="failed on a shot"):
        compiled.decode(EVENTS[1:2])


def test_answers_are_checked_and_may_discard():
    with pytest.raises(InputError, match="bit-packed uint8"):
        compile_decoder(Returns(np.zeros(4, bool)), CHAIN).decode(EVENTS)
    answer = np.array([[1, 0], [0, 1], [0, 0], [1, 0]], np.uint8)
    predictions, discarded = compile_decoder(Returns(answer), CHAIN).decode(EVENTS)
    assert predictions.ravel().tolist() == [1, 0, 0, 1]
    assert discarded.tolist() == [False, True, False, False]


def test_bposd_gives_costs_and_takes_likely_errors():
    dem = stim.DetectorErrorModel("error(0.9) D0 D1 D2 L0\nerror(0.2) D0\nerror(0.1) D1")
    decoder = pickle.loads(pickle.dumps(resolve_decoder("bposd")))
    events = np.array([[7], [6], [0]], np.uint8)
    compiled = compile_decoder(decoder, dem)
    assert compiled.decode(events)[0].ravel().tolist() == [1, 1, 0]
    costs = compile_decoder("bposd", dem).correction_costs(events)
    np.testing.assert_allclose(costs, np.log([1, 4, 9]))


def test_bposd_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ldpc.bposd_decoder", None)
    with pytest.raises(InputError, match=r"\.\[bposd\]"):
        compile_decoder("bposd", CHAIN)


def test_a_new_decoder_is_one_entry(monkeypatch):
    entry = DecoderEntry(FilesOnly, Capabilities(graphlike_only=True))
    monkeypatch.setitem(DECODERS, "mine", entry)
    rate = predict(CHAIN, decoder="mine", precision=0.04, seed=1).logical_error_rate
    assert rate == pytest.approx(0.028, rel=0.1)  # Five standard errors.
    with pytest.raises(InputError, match="'mine' needs errors in pieces"):
        compile_decoder("mine", stim.DetectorErrorModel("error(0.1) D0 D1 D2 L0"))
    events, flips, _ = CHAIN.compile_sampler(seed=1).sample(1000)
    assert tune(CHAIN, events, flips, decoder="mine").method == "search"


def test_a_subclass_of_pymatching_keeps_its_limit_and_loses_its_guarantees():
    correlated = sinter.BUILT_IN_DECODERS["pymatching-correlated"]
    subclass = type("Mine", (type(correlated),), {})
    assert capabilities_of(correlated).matching_passes == 2
    assert capabilities_of(subclass()) == Capabilities(graphlike_only=True)
