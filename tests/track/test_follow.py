import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import stim
from moving import PRIOR, device, distance, save, shots

import stim_insitu
from stim_insitu import InputError, InsituWarning

pytestmark = pytest.mark.filterwarnings("ignore:The shots do not agree")
PARTS = [shots(4000, 5.0 if k in (4, 5) else 1.0, 4, seed=k) for k in range(7)]


@pytest.fixture
def updates(tmp_path, monkeypatch):
    """Starts again from the saved state, and takes what there is."""
    monkeypatch.chdir(tmp_path)

    def run(source=PRIOR, **options):
        usual = {"leakage": "off", "blocks": 16, "settle_seconds": 0, "idle_seconds": 0}
        return list(
            stim_insitu.follow(source, ".", state="s", dem_out="now.dem", **usual | options)
        )

    return run


def test_a_change_is_announced_once_and_restarts_change_nothing(updates):
    alerts = []
    for k, part in enumerate(PARTS):
        save(f"run{k + 5}.b8", part)
        if k >= 3:
            alerts += [(update.file, each) for update in updates() for each in update.alerts]
            if k == 5:
                assert distance(stim.DetectorErrorModel.from_file("now.dem"), device(5.0, 4)) < 0.2
    ours = [(file, text) for file, text in alerts if "All noise on q4" in text]
    assert [file for file, _ in ours] == ["run9.b8", "run11.b8"] and len(alerts) <= 3
    assert "since shot 16,000" in ours[0][1] and "to shot 23,999" in ours[1][1]
    (resumed,) = updates()
    assert (resumed.file, resumed.shots, resumed.alerts) == (None, 0, [])
    history = resumed.result._tracker.history
    assert history.total == stim_insitu.count(PRIOR, np.concatenate(PARTS))
    assert len(history.blocks) <= 16 and history.files == tuple(f"run{k}.b8" for k in range(5, 12))


def test_no_shot_is_lost_or_counted_twice(updates):
    data = Path(save("a.b8", PARTS[0])).read_bytes()
    Path("a.b8").write_bytes(data[:3001])
    save("b.b8.part", PARTS[1]), save(".c.b8", PARTS[1]), Path("d.b8").touch()
    with pytest.warns(InsituWarning, match=r"Skipped a\.b8 until it changes"):
        assert updates() == []
    Path("a.b8").write_bytes(data[:3000])
    assert [update.shots for update in updates()] == [1500]
    Path("a.b8").write_bytes(data)
    assert [update.shots for update in updates()] == [0, 2500]
    Path("a.b8").rename("e.b8")
    assert len(updates()) == 1
    shutil.copy("e.b8", "f.b8")
    with pytest.warns(InsituWarning, match="is a copy"):
        assert len(updates()) == 1
    stim_insitu.count(PRIOR, PARTS[1]).to_file("g.counts")
    save("e.b8", PARTS[2])
    with pytest.warns(InsituWarning, match="was replaced"):
        total = updates()[-1].result._tracker.history.total
    assert total == stim_insitu.count(PRIOR, np.concatenate(PARTS[:3]))


def test_a_fresh_file_waits_until_it_has_settled(updates):
    save("a.b8", PARTS[0])
    sizes = []
    following = stim_insitu.follow(PRIOR, ".", leakage="off", settle_seconds=0.3, idle_seconds=0)
    for update in following:
        sizes.append(update.shots)
        if len(sizes) == 1:
            save("b.b8", PARTS[1])
    assert sizes == [4000, 4000]


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells who has a file open.")
def test_a_file_that_is_open_for_writing_is_left(updates):
    from stim_insitu._track.follow.folder import _is_open_for_writing

    with Path(save("a.b8", PARTS[0])).open("ab"):
        if not _is_open_for_writing(Path("a.b8")):
            pytest.skip("This file system gives no leases.")
        with pytest.warns(InsituWarning, match="still being written"):
            assert updates() == []
    assert [update.shots for update in updates()] == [4000]


def test_a_state_of_something_else_is_refused(updates):
    save("a.b8", PARTS[0])
    updates()
    state = Path("s").read_bytes()
    with pytest.raises(InputError, match="made with blocks 16, but now it is 8"):
        updates(blocks=8)
    with pytest.raises(InputError, match="another circuit"):
        updates(stim.Circuit("M(0.1) 0\nDETECTOR rec[-1]"))
    assert Path("s").read_bytes() == state
    Path("s").write_bytes(state[:-100])
    with pytest.raises(InputError, match="damaged"):
        updates()


def test_a_state_of_version_1_opens(updates):
    shutil.copy(Path(__file__).with_name("version_1.state"), "s")
    (resumed,) = updates(stim.Circuit("M(0.1) 0\nDETECTOR rec[-1]"))
    assert resumed.result.files == ["a.01", "b.01"] and resumed.alerts == []
    assert resumed.result.changes[0]["first_shot"] == 2000


def test_the_command_prints_alerts_even_when_quiet(updates, capsys):
    PRIOR.to_file("c.stim")
    save("1.b8", np.concatenate(PARTS[:4])), save("2.b8", PARTS[4])
    line = "track --circuit c.stim --follow . --dem_out now.dem --csv_out t.csv --quiet --blocks 8"
    line += " --leakage off --settle_seconds 0 --idle_seconds 0"
    assert stim_insitu.main(command_line_args=line.split()) == 0
    out, err = capsys.readouterr()
    assert out.startswith("alert: All noise on q4 has been") and "Skipped" not in err
    assert all(Path(name).exists() for name in ("now.dem", "now.dem.state", "t.csv"))
