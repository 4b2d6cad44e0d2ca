import gzip
from pathlib import Path

import numpy as np
import pytest
from command_line import BAD_CIRCUITS, CIRCUIT, EVENTS, RAW, Shell, save
from lab import memory

from stim_insitu import Counts, count


@pytest.fixture
def run(tmp_path, monkeypatch, capsysbinary):
    shell = Shell(tmp_path, monkeypatch, capsysbinary)
    shell("count --circuit c.stim --in a.b8 --out all.counts")
    return shell


def test_every_way_to_the_counts_gives_the_same_file(run):
    save("x.01", EVENTS[:1000]), save("y.r8", EVENTS[1000:]), save("raw.b8", RAW)
    assert run("count --circuit c.stim --in x.01 --out x.counts") == (
        b"Wrote the counts of 1,000 shots to x.counts.\n",
        "",
    )
    run("count --circuit c.stim --in y.r8 --out y.counts")
    # A DEM has no qubits, so its counts lack the pairs that measure leakage, and nothing else.
    run("count --dem c.dem --in y.r8 --out dem.counts")
    assert "'distant pairs' of the sum" in run("count --counts x.counts dem.counts --out both")[1]
    assert Counts.from_file("both") == count(CIRCUIT, EVENTS)
    Path("y.counts.gz").write_bytes(gzip.compress(Path("y.counts").read_bytes()))
    assert Counts.from_file("all.counts") == count(CIRCUIT, EVENTS)
    for flags, piped in [
        ("--counts x.counts y.counts", None),
        ("--counts y.counts.gz --counts x.counts --circuit c.stim", None),
        ("--counts x.counts -", "y.counts"),
        ("--circuit c.stim --in x.01 y.r8 --threads 3", None),
        ("--circuit c.stim --in y.r8 --counts x.counts", None),
        ("--circuit c.stim --in - --in_format b8", "a.b8"),
        ("--circuit c.stim --in raw.b8 --measurements", None),
    ]:
        out, _ = run(f"count {flags} --out -", stdin=Path(piped).read_bytes() if piped else b"")
        assert out == Path("all.counts").read_bytes(), flags


@pytest.mark.parametrize("solver", ["pooled", "likelihood"])
def test_a_fit_of_merged_counts_is_the_fit_of_the_shots(run, solver):
    Path("small.dem").write_text("error(0.01) D0\nerror(0.01) D0 D1\nerror(0.01) D1 D2")
    for name, part in (("x", EVENTS[:1000, :3]), ("y", EVENTS[1000:, :3])):
        run(f"count --dem small.dem --windows --in {save(name + '.01', part)} --out {name}.counts")
    merged, whole = (
        run(f"fit --dem small.dem --solver {solver} {flags} --json_out -")[0]
        for flags in ("--counts x.counts y.counts", "--in x.01 y.01")
    )
    assert merged == whole and b'"shots": 6400' in whole


def test_folded_and_unrolled_files(run):
    long = memory(3, 30)
    long.to_file("long.stim")
    events = long.compile_detector_sampler(seed=0).sample(300)
    save("x.b8", events[:100]), save("y.b8", events[100:])
    run("count --circuit long.stim --in x.b8 --fold off --out x.counts")
    run("count --circuit long.stim --in y.b8 --out y.counts")
    _, err = run("count --counts x.counts y.counts --out both.counts")
    assert "unrolled in x.counts" in err
    both, whole = Counts.from_file("both.counts"), count(long, events)
    assert both.period is not None and np.array_equal(both.odd, whole.odd)
    run("count --circuit long.stim --in y.b8 --counts x.counts --out unrolled.counts")
    assert Counts.from_file("unrolled.counts") == count(long, events, fold="off")
    run("count --circuit long.stim --counts unrolled.counts --fold on --out folded.counts")
    assert np.array_equal(Counts.from_file("folded.counts").odd, whole.odd)
    run.refuses("count --counts y.counts --fold off --out z.counts", "does not match y.counts")
    run.refuses("count --circuit long.stim --counts y.counts --fold off --out z.counts", "apart")


def test_windows_that_are_lost_or_absent_are_not_passed_over(run):
    run("count --circuit c.stim --in a.b8 --windows --out windows.counts")
    _, err = run("count --counts windows.counts all.counts --out both.counts")
    assert "warning: " in err and "all.counts" in err and "windows" in err
    run.refuses("fit --circuit c.stim --counts all.counts --solver likelihood", "--windows")
    run.refuses("count --counts all.counts --windows --out b.counts", "none in all.counts")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit --circuit c.stim --counts other.counts", "other.counts were counted for another"),
        ("fit --circuit c.stim --counts all.counts cut.counts", "cut.counts is cut off"),
        ("fit --circuit c.stim --counts all.counts ./all.counts", "one file twice"),
        ("fit --circuit c.stim --counts a.b8", "a.b8 is cut off, damaged or not a counts file"),
        ("fit --circuit c.stim --counts absent", "absent does not exist"),
        ("fit --circuit c.stim --in all.counts", "--counts"),
        ("count --counts all.counts other.counts", "other.counts were counted for another"),
        ("count --circuit c.stim --counts other.counts", "other.counts were counted for another"),
        ("count --circuit c.stim --in a.b8 --counts other.counts", "other.counts were counted"),
        ("count --circuit c.stim", "Nothing to count"),
        ("count --in a.b8", "No model was given"),
        ("count --counts all.counts --scheduler x", "no effect without --in"),
    ],
)
def test_bad_counts(run, line, cause):
    Path("cut.counts").write_bytes(Path("all.counts").read_bytes()[:-100])
    Path("other.dem").write_text("error(0.1) D0 D23")
    run("count --dem other.dem --in a.b8 --out other.counts")
    run.refuses(f"{line} {'--dem_out' if 'fit' in line else '--out'} out", cause)


def test_a_running_total_cannot_overwrite_itself(run):
    run.refuses("count --circuit c.stim --in a.b8 --counts all.counts --out all.counts", "input")


@pytest.mark.parametrize(("text", "cause"), BAD_CIRCUITS)
def test_bad_circuits(run, text, cause):
    Path("bad.stim").write_text(text)
    run.refuses("count --circuit bad.stim --in a.b8 --out all.counts", cause)
