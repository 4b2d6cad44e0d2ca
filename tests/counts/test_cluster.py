"""Counting on a real Dask cluster of processes, all on the loopback interface."""

import gzip
import json
import os
import signal
import socket
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import stim

from stim_insitu import Counts, InputError, InsituWarning, ShotFiles, count, main
from stim_insitu._base.arrays import Ragged
from stim_insitu._counts import cluster
from stim_insitu._counts.from_shots import count_shots, plan_for
from stim_insitu._counts.patterns import Windows

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

CIRCUIT = stim.Circuit.generated(
    "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=0.01
)
SHOTS = 64 * 313
EVENTS = CIRCUIT.compile_detector_sampler(seed=1).sample(SHOTS)


@contextmanager
def local_client(workers):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    # Even without a dashboard the scheduler serves HTTP, by default on a port that may be taken.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, processes=True, silence_logs=50, **options
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture(autouse=True)
def small_shards(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "_FEWEST_SHOTS", 1)
    monkeypatch.chdir(tmp_path)


def saved(name, shots=EVENTS, **sizes):
    sizes = sizes or {"num_detectors": shots.shape[1]}
    stim.write_shot_data_file(data=shots, path=name, format=name.split(".")[-1], **sizes)
    return name


def test_files_of_every_kind_give_the_counts_of_one_pass(client, tmp_path):
    parts = np.split(EVENTS, [6400, 12800, 15001])
    names = [saved(*pair) for pair in zip(("a.b8", "b.ptb64", "c.01", "d.r8"), parts, strict=True)]
    (tmp_path / "c.01.gz").write_bytes(gzip.compress((tmp_path / "c.01").read_bytes()))
    names[2] = "c.01.gz"
    found = count(CIRCUIT, names, client=client, windows=True)
    assert found == count(CIRCUIT, EVENTS, windows=True)
    assert found.fired.tolist() == EVENTS.sum(axis=0).tolist()
    assert client.status == "running"


def test_folded_counts_and_a_share_of_the_patterns_are_those_of_one_pass(client):
    long = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=500, before_measure_flip_probability=0.02
    )
    events, plan = long.compile_detector_sampler(seed=1).sample(640), plan_for(long)
    patterns = {"w": Windows(Ragged.from_lists([[0, 2]]), np.array([400]), 2, enough_shots=100)}
    names = [saved("a.b8", events[:128]), saved("b.ptb64", events[128:])]
    found, _ = count_shots(plan, names, patterns=patterns, client=client)
    assert found == count_shots(plan, events, patterns=patterns)[0]
    assert found.period is not None and abs(found.patterns["w"].shots - 100) < 5


def test_a_dem_with_appended_observables_and_warnings_from_the_workers(client):
    dem, flips = CIRCUIT.detector_error_model(), np.zeros((SHOTS, 1), bool)
    name = saved("a.b8", np.c_[EVENTS, flips], num_detectors=24, num_observables=1)
    with pytest.warns(InsituWarning, match="No observable ever flips") as said:
        found = count(dem, ShotFiles(name, appended_observables=True), client=client)
    assert found == count(dem, EVENTS)
    assert len(said) == 1


def test_raw_measurements_with_heralds_and_sweep_bits(client):
    circuit = stim.Circuit("""
        CX sweep[0] 0
        X 1
        HERALDED_ERASE(0.1) 0
        PAULI_CHANNEL_1(0.1, 0.1, 0.1) 1
        M(0.05) 0 1
        DETECTOR rec[-3]
        DETECTOR rec[-2]
        DETECTOR rec[-1]
    """)
    rng = np.random.default_rng(0)
    raw, sweeps = rng.random((5000, 3)) < 0.3, rng.random((5000, 1)) < 0.5
    files = ShotFiles(
        saved("raw.b8", raw, num_measurements=3),
        measurements=True,
        sweep_path=saved("sweep.01", sweeps, num_measurements=1),
    )
    events = raw ^ np.c_[np.zeros(5000, bool), sweeps, np.ones(5000, bool)]
    assert count(circuit, files, client=client) == count(circuit, events)


def test_a_file_that_changed_is_counted_anew(client):
    first = count(CIRCUIT, saved("a.b8"), client=client)
    shifted = np.roll(EVENTS, 1, axis=1)
    assert count(CIRCUIT, saved("a.b8", shifted), client=client) == count(CIRCUIT, shifted) != first


def test_the_commands_take_a_scheduler(client, tmp_path):
    CIRCUIT.to_file("c.stim")
    words = ["--circuit", "c.stim", "--in", saved("a.b8"), "--quiet"]
    remote = ["--scheduler", client.scheduler.address]
    assert main(command_line_args=["count", *words, *remote, "--out", "a.counts"]) == 0
    assert Counts.from_file("a.counts") == count(CIRCUIT, EVENTS)
    for name, more in (("far.json", remote), ("near.json", [])):
        assert main(command_line_args=["fit", *words, *more, "--json_out", name]) == 0
    far, near = (json.loads((tmp_path / name).read_text()) for name in ("far.json", "near.json"))
    assert far == near
    assert far["shots"] == SHOTS


def test_damage_that_only_a_worker_meets_is_named(client, tmp_path):
    with (tmp_path / saved("a.01")).open("a") as file:
        file.write("0101\n")
    with pytest.raises(InputError, match=rf"a\.01 .*{SHOTS + 1}"):
        count(CIRCUIT, "a.01", client=client)


def test_a_file_that_the_workers_do_not_see(client, tmp_path, monkeypatch):
    def cut_and_remove(*arguments, cut=cluster.shards, **options):
        pieces = cut(*arguments, **options)
        (tmp_path / "a.b8").unlink()
        return pieces

    monkeypatch.setattr(cluster, "shards", cut_and_remove)
    with pytest.raises(InputError, match=r"A worker cannot see .*a\.b8"):
        count(CIRCUIT, saved("a.b8"), client=client)


def test_workers_with_another_release_or_none(client):
    def pose_as(release):
        import stim_insitu

        stim_insitu.__version__ = release

    def hide():
        sys.hidden, sys.modules["stim_insitu"] = sys.modules["stim_insitu"], None

    def restore():
        sys.modules["stim_insitu"] = sys.hidden
        del sys.hidden.__version__

    client.run(pose_as, "0.0.1")
    with pytest.raises(InputError, match=r"the worker at .* has 0\.0\.1"):
        count(CIRCUIT, saved("a.b8"), client=client)
    client.run(hide)
    with pytest.raises(InputError, match=r"the worker at .* has none"):
        count(CIRCUIT, "a.b8", client=client)
    client.run(restore)


def test_a_worker_that_is_killed_loses_no_shot_and_counts_none_twice(client, tmp_path):
    marker = tmp_path / "killed"

    class KillOnce(distributed.WorkerPlugin):
        """The first worker to start its third shard dies, with results and the job in memory."""

        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing" and "count_shard" in str(key)
            if self.started == 3 and not marker.exists():
                with marker.open("x") as file:
                    file.write(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)

    before = set(client.run(os.getpid).values())
    client.register_plugin(KillOnce(), name="kill")
    found = count(CIRCUIT, saved("a.b8"), client=client)
    client.wait_for_workers(2)
    client.unregister_worker_plugin("kill")
    assert int(marker.read_text()) in before - set(client.run(os.getpid).values())
    assert found == count(CIRCUIT, EVENTS)


def test_a_shard_that_kills_every_worker_is_given_up(client, monkeypatch):
    class KillAlways(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and "count_shard" in str(key):
                os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    client.register_plugin(KillAlways(), name="kill")
    with pytest.raises(InputError, match="died on one shard"):
        count(CIRCUIT, saved("a.01"), client=client)
    client.wait_for_workers(2)
    client.unregister_worker_plugin("kill")


def test_a_cluster_that_goes_away(monkeypatch):
    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}), local_client(0) as client:
        wait = distributed.as_completed

        def close_and_wait(*arguments, **options):
            completed = wait(*arguments, **options)
            client.cluster.sync(client.cluster.scheduler.close)
            return completed

        monkeypatch.setattr(distributed, "as_completed", close_and_wait)
        with (
            pytest.warns(InsituWarning, match="no workers yet"),
            pytest.raises(InputError, match="cluster was lost"),
        ):
            count(CIRCUIT, saved("a.b8"), client=client)
    with pytest.raises(InputError, match="client is closed"):
        count(CIRCUIT, "a.b8", client=client)


@pytest.fixture
def closed_port():
    """An address of our own on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{holder.getsockname()[1]}"


@pytest.mark.parametrize(("command", "output"), [("count", "--out"), ("fit", "--dem_out")])
def test_a_scheduler_that_does_not_answer(closed_port, tmp_path, capsys, command, output):
    CIRCUIT.to_file("c.stim")
    words = ["--circuit", "c.stim", "--in", saved("a.b8"), "--scheduler", closed_port]
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        assert main(command_line_args=[command, *words, output, "out"]) == 2
    assert f"scheduler at {closed_port} does not answer" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_without_dask_the_extra_is_named(closed_port, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"needs Dask.*\[dask\]"):
        count(CIRCUIT, saved("a.b8"), client=closed_port)


def test_what_a_cluster_cannot_take(client):
    name = saved("a.b8")
    for shots, options, message in [
        (EVENTS, {"client": client}, "A cluster counts files"),
        ("-", {"client": client}, "cannot share standard input"),
        ("absent.b8", {"client": client}, "does not exist"),
        (name, {"client": client, "measurements": True}, "through ShotFiles"),
        (name, {"client": 8786}, "must be a dask.distributed.Client"),
        (name, {"client": ""}, "must be a dask.distributed.Client"),
        (name, {"client": "tcp://127.0.0.1:port"}, "not a Dask scheduler's address"),
    ]:
        with pytest.raises(InputError, match=message):
            count(CIRCUIT, shots, **options)
