import os
import sys
import time

import pytest
import stim

from stim_insitu import fit, tune
from stim_insitu._decode import workers as module
from stim_insitu._decode.workers import open_workers


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(module, "START_SECONDS", 0)


def test_short_work_and_one_thread_start_no_process(monkeypatch):
    with open_workers(2) as workers:
        assert workers.call(os.getpid) == os.getpid()
    monkeypatch.setattr(module, "START_SECONDS", 0)
    with open_workers(1) as workers:
        assert workers.call(os.getpid) == os.getpid()


def test_helpers_are_reused_may_print_and_end_with_the_work(at_once):
    with open_workers(2) as workers:
        pids = set(workers.map(lambda _: workers.call(os.getpid), range(8)))
        assert os.getpid() not in pids and len(pids) <= 2
        assert workers.call(os.write, 1, b"noise") == 5
        assert workers.call(os.getpid) in pids
    assert all(helper.returncode is not None for helper in workers._started)


def test_an_error_is_raised_in_the_caller_and_the_work_goes_on(at_once):
    with open_workers(2) as workers:
        for _ in range(3):
            with pytest.raises(ValueError, match="invalid literal"):
                workers.call(int, "x")
        assert workers.call(abs, -1) == 1


def test_without_an_interpreter_the_caller_does_the_work(at_once, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with open_workers(2) as workers:
        assert workers.call(os.getpid) == os.getpid()


def test_an_interruption_does_not_wait_for_a_helper(at_once):
    with pytest.raises(KeyboardInterrupt), open_workers(2) as workers:
        workers.map(lambda seconds: workers.call(time.sleep, seconds), [3600])
        while not workers._started:
            time.sleep(0.01)
        raise KeyboardInterrupt
    assert workers._started[0].returncode is not None


@pytest.mark.parametrize(
    "decoder", ["pymatching-correlated", pytest.param("bplsd", marks=pytest.mark.long)]
)
def test_helpers_tune_as_the_caller_does(at_once, decoder, monkeypatch):
    monkeypatch.setattr("stim_insitu._tune.tune.REQUIRED_SIGMAS", -1e9)  # Keeps the tuned DEM.
    text = "error(0.1) D0 L0\nerror(0.1) D1 L1\nerror(0.05) D0 D1\nerror(0.1) D2\n"
    text += "error(0.02) D1 ^ D2 L0\n"
    device = stim.DetectorErrorModel(text + "error(0.1) D0 D1 L0 L1")
    events, flips, _ = device.compile_sampler(seed=1).sample(1001)
    fitted = fit(stim.DetectorErrorModel(text), events, solver="linear")
    one, two = (tune(fitted, events, flips, decoder=decoder, draws=500, threads=n) for n in (1, 2))
    assert one.improved and (one.dem_text(), one.to_json()) == (two.dem_text(), two.to_json())
