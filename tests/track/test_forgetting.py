import numpy as np
import pytest
from moving import DEM, PRIOR, device, distance, shots

from stim_insitu import Accumulator, InputError, count, sinter_decoders

pytestmark = pytest.mark.filterwarnings("ignore:The shots do not agree")
EVENTS = np.concatenate([shots(24_000, seed=1), shots(12_000, 5.0, 4, seed=2)])


@pytest.mark.parametrize("size", [700, 36_000])
def test_a_window_holds_the_last_shots_however_they_come(size):
    accumulator = Accumulator(PRIOR, forget_after=8000)
    for start in range(0, 35_500, size):
        accumulator.add(EVENTS[:35_500][start : start + size])
    assert accumulator.counts == count(PRIOR, EVENTS[27_000:35_500])


def test_a_window_drops_counts_whole():
    accumulator = Accumulator(PRIOR, forget_after=8000)
    for part in np.split(EVENTS, 6):
        accumulator.add(count(PRIOR, part))
    assert accumulator.counts == count(PRIOR, EVENTS[24_000:])


@pytest.mark.parametrize("forget_after", [None, 10_000, "auto"])
def test_only_an_accumulator_that_forgets_follows_a_step(forget_after):
    accumulator = Accumulator(PRIOR, forget_after=forget_after, leakage="off")
    accumulator.add(EVENTS[:24_000])
    accumulator.add(count(PRIOR, EVENTS[24_000:30_000]))
    with pytest.raises(InputError):
        accumulator.add(EVENTS[:, 1:])
    accumulator.add(EVENTS[30_000:])
    assert (distance(accumulator.fit().dem, device(5.0, 4)) < 0.2) == (forget_after is not None)


@pytest.mark.parametrize("forget_after", ["", "12000", "auto"])
def test_only_a_decoder_that_forgets_follows_a_step(forget_after, monkeypatch):
    monkeypatch.setenv("STIM_INSITU_FORGET_AFTER", forget_after)
    decoder = sinter_decoders()["self-calibrating-pymatching"].compile_decoder_for_dem(dem=DEM)
    decoder._next_fit = 36_000
    packed = np.packbits(np.vstack([EVENTS, EVENTS[-1:]]), axis=1, bitorder="little")
    assert len(decoder.decode_shots_bit_packed(bit_packed_detection_event_data=packed)) == 36_001
    assert decoder._next_fit == {"": 144_000, "12000": 39_000, "auto": 56_000}[forget_after]
    assert (distance(decoder._accumulator.fit().dem, device(5.0, 4)) < 0.25) == bool(forget_after)


@pytest.mark.parametrize("value", [0, True, 1.5, "always"])
def test_bad_windows(value):
    with pytest.raises(InputError, match="forget_after is"):
        Accumulator(PRIOR, forget_after=value)
    with pytest.raises(InputError, match="forget_after is"):
        sinter_decoders(forget_after=value)
