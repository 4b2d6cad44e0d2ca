"""The limits on decodes and time, and the forecast. The clock is one that only decoding moves."""

import json
import time
import warnings

import numpy as np
import pytest
import sinter
import stim

from stim_insitu import InputError, InsituWarning, fit, predict


class Metered(sinter.Decoder):
    """PyMatching, at a millisecond a shot."""

    def __init__(self):
        self.shots = 0

    def now(self):
        return self.shots / 1000

    def compile_decoder_for_dem(self, *, dem):
        compiled = sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem(dem=dem)
        decode = compiled.decode_shots_bit_packed

        def counted(*, bit_packed_detection_event_data):
            self.shots += len(bit_packed_detection_event_data)
            return decode(bit_packed_detection_event_data=bit_packed_detection_event_data)

        compiled.decode_shots_bit_packed = counted
        return compiled


@pytest.fixture
def decoder(monkeypatch):
    metered = Metered()
    monkeypatch.setattr(time, "monotonic", metered.now)
    return metered


def chain(size, p):
    names = ["L0", *(f"D{k}" for k in range(size - 1)), ""]
    return stim.DetectorErrorModel(
        "\n".join(f"error({p}) {names[k]} {names[k + 1]}" for k in range(size))
    )


def quietly(source, **options):
    with warnings.catch_warnings(action="ignore", category=InsituWarning):
        return predict(source, seed=1, **options)


@pytest.mark.parametrize(
    ("method", "limit"),
    [("auto", 1), ("rare", 1000), ("rare", 9000), ("auto", 30_000), ("auto", 150_000)],
)
def test_no_more_is_decoded_than_was_allowed(decoder, method, limit):
    found = quietly(chain(15, 1e-4), decoder=decoder, method=method, max_decodes=limit)
    assert decoder.shots == found.decodes <= limit
    assert found.converged or found.low == 0


def test_the_limit_on_decodes_covers_both_lengths_of_a_long_experiment(decoder):
    circuit = stim.Circuit.generated(
        "repetition_code:memory", distance=29, rounds=1000, after_clifford_depolarization=1e-3
    )
    with pytest.warns(InsituWarning, match="not converged.*Raise max_decodes"):
        found = predict(circuit, decoder=decoder, max_decodes=1000)
    assert found.extrapolated_from and decoder.shots == found.decodes == 1000


def test_the_limit_on_decodes_covers_the_open_splits(decoder):
    dem = stim.DetectorErrorModel(
        "error(0.01) D0 L0\nerror(0.1) D0\nerror(0.1) D0 D1\nerror(0.1) D1"
    )
    with warnings.catch_warnings(action="ignore", category=InsituWarning):
        fitted = fit(dem, dem.compile_sampler(seed=1).sample(2000)[0], seed=1)
    found = quietly(fitted, decoder=decoder, max_decodes=3000, precision=0.01)
    assert found.splits[0] < found.splits[1]
    assert found.decodes == 3000 == decoder.shots - 2  # Two more tell which split is the worst.


def test_a_limit_on_decodes_gives_one_result_on_any_number_of_threads():
    one, two = (quietly(chain(9, 1e-4), max_decodes=150_000, threads=n) for n in (1, 2))
    assert one.converged and one == two


@pytest.mark.parametrize(
    ("method", "seconds", "guesses"),
    [("direct", 0.5, False), ("auto", 1e-9, False), ("rare", 2, False), ("auto", 40, True)],
)
def test_work_stops_at_the_deadline_with_what_it_has(decoder, method, seconds, guesses):
    with pytest.warns(InsituWarning, match="time ran out.*Raise max_seconds"):
        found = predict(
            chain(15, 1e-4), decoder=decoder, method=method, max_seconds=seconds, seed=1
        )
    assert seconds <= decoder.now() < seconds + 0.2
    assert (found.converged, found.low, found.logical_error_rate > 0) == (False, 0, guesses)
    assert 0 < found.high < 1 and found.decodes == decoder.shots
    json.dumps(found.to_json(), allow_nan=False)


@pytest.mark.parametrize(
    ("method", "p", "exact", "seconds"), [("direct", 0.1, 0.00856, 40), ("rare", 1e-4, 1e-11, 150)]
)
def test_an_interval_that_time_cut_short_is_kept(decoder, method, p, exact, seconds):
    found = quietly(
        chain(5, p), decoder=decoder, method=method, precision=1e-3, max_seconds=seconds
    )
    assert (found.converged, found.doubt) == (False, "time ran out")
    margin = 5 * np.log(found.high / found.low) / 3.92
    assert abs(np.log(found.logical_error_rate / exact)) < margin < np.log(2)


@pytest.mark.parametrize("p", [0.1, 1e-4])
def test_time_to_spare_changes_nothing(p):
    one, other = (quietly(chain(5, p), max_decodes=200_000, max_seconds=s) for s in (1e9, None))
    assert one.converged and one == other


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "5", True])
def test_a_time_that_is_none_is_refused(seconds):
    with pytest.raises(InputError, match=r"max_seconds is .* above 0"):
        predict(chain(3, 0.1), max_seconds=seconds)


def test_long_work_tells_its_cost_early_and_short_work_does_not(decoder, monkeypatch):
    told = []
    monkeypatch.setattr(
        "stim_insitu._predict.work.announce", lambda text: told.append((decoder.now(), text))
    )
    predict(chain(3, 0.3), decoder=decoder, max_decodes=5000, seed=1)
    assert not told
    decoder.shots = 0
    quietly(chain(9, 1e-4), decoder=decoder, method="direct", max_decodes=600_000)
    assert told == [
        (3.072, "sampling will take up to 10 min (600,000 decodes). max_seconds sets a limit.")
    ]
    told.clear()
    decoder.shots = 0
    predict(
        chain(9, 1e-4), decoder=decoder, method="rare", precision=0.5, max_decodes=600_000, seed=1
    )
    when, text = next(each for each in told if each[1].startswith("annealing"))
    minutes = float(text.split(" min ")[0].split()[-1])
    assert when < decoder.now() / 5 and 0.5 < 60 * minutes / decoder.now() < 2
