"""What all commands share, tried on a small command that exists only here."""

import io
import os
import signal
import subprocess
import sys
import types
from pathlib import Path

import pytest
import stim

from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.files import write_outputs
from stim_insitu._command import options
from stim_insitu._command.main import COMMANDS, main
from stim_insitu._shots.layout import BIT_ORDERS
from stim_insitu._shots.registry import FORMATS
from stim_insitu._shots.stream import ShotFiles

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def add_arguments(parser):
    options.add_source(parser, required=False)
    options.add_shots(parser)
    options.add_seed(parser)
    options.add_threads(parser)
    options.add_output(parser.add_argument_group("outputs"), "--circuit_out")
    options.add_output(parser, "--json_out")


@pytest.fixture
def probe(monkeypatch, tmp_path):
    """Runs a command line, with `body` as the command. Gives the status and what `body` gave."""
    monkeypatch.chdir(tmp_path)
    Path("c.stim").write_text("R 0\nTICK\nM 0\nDETECTOR rec[-1]\n")
    Path("m.dem").write_text("error(0.1) D0\n")
    module = types.SimpleNamespace(add_arguments=add_arguments)
    monkeypatch.setitem(sys.modules, "stim_insitu._command.probe", module)
    monkeypatch.setitem(COMMANDS, "probe", "Try the frame")

    def call(line, body=lambda args: args):
        results = [None]
        module.run = lambda args: results.append(body(args)) or 0
        return main(command_line_args=["probe", *line.split()]), results[-1]

    return call


def python(code, **named):
    return subprocess.run([sys.executable, "-c", code], text=True, timeout=60, **named)


@pytest.mark.parametrize(("flag", "expected"), [("--help", "compare"), ("--version", "insitu ")])
def test_help_and_version_load_nothing_heavy(flag, expected):
    code = f"""
import sys
from stim_insitu._command.main import main
assert main(command_line_args=[{flag!r}]) == 0
assert not {{"numpy", "stim", "scipy", "numba"}} & set(sys.modules)
"""
    assert expected in python(code, capture_output=True, check=True).stdout


def test_both_spellings_work_and_help_shows_one(probe, capsys):
    for line in ("--circuit_out a-b", "--circuit-out a-b", "--circuit-out=a-b"):
        assert probe(line)[1].circuit_out == "a-b"
    assert probe("--help") == (0, None)
    text = capsys.readouterr().out
    assert "--circuit_out" in text
    assert "--circuit-out" not in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--circuit_o x", "Did you mean --circuit_out?"),
        ("--threads 0", "--threads: expected a whole number from 1"),
        ("--threads 1.5", "whole number"),
        ("--seed -1", "--seed: expected a whole number from 0"),
        ("--seed inf", "whole number"),
        ("--p nan", "expected a probability"),
        ("--in_format xls", "invalid choice"),
        ("--circuit c.stim --dem m.dem", "not allowed with"),
        ("--circuit c.stim --circuit_out ./c.stim", "also an input"),
        ("--in x m.dem --json_out m.dem", "also an input"),
        ("--circuit_out a --json_out a", "the same file"),
        ("--json_out absent/a", "does not exist"),
        ("--circuit - --in -", "named twice"),
    ],
)
def test_usage_errors_stop_before_the_command_runs(probe, capsys, line, message):
    assert probe(line) == (2, None)
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("error: ")
    assert message in err


def test_messages_name_flags_only_while_a_command_runs(probe):
    assert probe("", lambda args: option("--seed", "seed")) == (0, "--seed")
    assert option("--seed", "seed") == "seed"


def test_the_flags_offer_every_format_that_is_read():
    assert tuple(FORMATS) == options.FORMATS
    assert BIT_ORDERS == options.BIT_ORDERS


def test_no_command_and_unknown_command(capsys):
    assert main(command_line_args=[]) == 2
    assert main(command_line_args=["analyse"]) == 2
    assert "Did you mean analyze?" in capsys.readouterr().err


def raising(error):
    def body(args):
        raise error

    return body


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("Too wide."), 2, "error: Too wide.\n"),
        (OSError("No disk."), 2, "error: No disk.\n"),
        (KeyboardInterrupt(), 130, "interrupted\n"),
        (BrokenPipeError(), 141, ""),
    ],
)
def test_failures_become_statuses(probe, capsys, error, status, message):
    assert probe("", raising(error))[0] == status
    assert capsys.readouterr().err == message


def test_memory_wrapped_interrupts_and_bugs(probe, capsys):
    assert probe("", raising(MemoryError()))[0] == 2
    assert "Out of memory" in capsys.readouterr().err
    wrapped = SystemError("returned a result with an exception set")
    wrapped.__cause__ = KeyboardInterrupt()
    assert probe("", raising(wrapped))[0] == 130
    with pytest.raises(ZeroDivisionError):
        probe("", raising(ZeroDivisionError()))


def talk(args):
    warn("Few shots.")
    warn("Few shots.")
    write_outputs({args.json_out: "{}\n"} if args.json_out else {})
    options.say(args, "summary")


@pytest.mark.parametrize(
    ("line", "out", "err"),
    [
        ("", "summary\n", ""),
        ("--quiet", "", ""),
        ("--json_out -", "{}\n", "summary\n"),
        ("--json_out - --quiet", "{}\n", ""),
    ],
)
def test_what_goes_to_which_stream(probe, capsys, line, out, err):
    assert probe(line, talk)[0] == 0
    assert capsys.readouterr() == (out, "warning: Few shots.\n" + err)


def test_an_ascii_terminal_gets_escapes(probe, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert probe("", lambda args: options.say(args, "1 ± 2"))[0] == 0
    assert terminal.buffer.getvalue().strip() == rb"1 \xb1 2"


def test_load_source(probe):
    assert probe("--dem m.dem", options.load_source)[1] == stim.DetectorErrorModel("error(0.1) D0")
    noisy = probe("--circuit c.stim --noise uniform --p 0.01", options.load_source)[1]
    assert noisy.without_noise() != noisy
    assert {error.args_copy()[0] for error in noisy.detector_error_model()} == {0.01}
    for line in ("", "--circuit c.stim --p 0.1", "--circuit c.stim --noise uniform"):
        assert probe(line, options.load_source)[0] == 2
    assert probe("--dem m.dem --noise uniform --p 0.1", options.load_source)[0] == 2


def test_load_shots(probe):
    assert probe("", options.load_shots) == (0, None)
    files = probe("--in a b --in - --in-format r8 --obs_in o", options.load_shots)[1]
    assert files == ShotFiles(["a", "b", "-"], format="r8", obs_path="o")
    assert probe("--obs_in o", options.load_shots)[0] == 2
    assert probe("--in a --sweep_format b8", options.load_shots)[0] == 2


def program(body):
    """A whole program whose only command runs `body`."""
    return f"""
import os, resource, signal, sys, types
from stim_insitu._base.files import write_outputs
from stim_insitu._command import main
def run(args):
    {body}
    return 0
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.modules["stim_insitu._command.fit"] = types.SimpleNamespace(add_arguments=id, run=run)
sys.argv[1:] = ["fit"]
main.run()
"""


@posix
def test_a_real_interrupt():
    done = python(program(f"signal.raise_signal({int(signal.SIGINT)})"), capture_output=True)
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


@posix
def test_a_real_write_failure_keeps_the_old_outputs(tmp_path):
    (tmp_path / "a").write_text("old")
    body = (
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); "
        "write_outputs({'a': 'new', 'b': 'x' * 100_000})"
    )
    done = python(program(body), capture_output=True, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith("error: b cannot be written")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


@posix
def test_a_closed_pipe_is_quiet_and_loses_no_file(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    code = program("write_outputs({'-': 'text', 'a': 'kept'})")
    done = python(code, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")
    assert (tmp_path / "a").read_text() == "kept"


@posix
@pytest.mark.parametrize("body", ["write_outputs({'-': 'x' * 9000})", "print('x' * 9000, end='')"])
def test_unbuffered_output_that_is_cut_off_fails(tmp_path, body):
    code = program(f"resource.setrlimit(resource.RLIMIT_FSIZE, (8500, 8500)); {body}")
    with (tmp_path / "out").open("w") as out:
        variables = {**os.environ, "PYTHONUNBUFFERED": "1"}
        done = python(code, stdout=out, stderr=subprocess.PIPE, env=variables)
    assert done.returncode == 2 and "Traceback" not in done.stderr


@posix
def test_unbuffered_output_to_a_pipe_that_closes_midway():
    command = [sys.executable, "-u", "-c", program("write_outputs({'-': 'x' * 10**7})")]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        assert child.stdout.read(1) == b"x"
        child.stdout.close()
        assert child.wait(60) == 141


def test_every_byte_reaches_a_stream_that_takes_few_at_a_time(monkeypatch):
    class Slow(io.BytesIO):
        def write(self, data):
            return super().write(data[:3])

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(Slow()))
    write_outputs({"-": "0123456789"})
    assert sys.stdout.buffer.getvalue() == b"0123456789"
    monkeypatch.setattr(sys, "stdout", None)
    with pytest.raises(InputError, match="Standard output cannot be written"):
        write_outputs({"-": "x"})


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGHUP", 129)])
def test_termination_leaves_no_draft_and_the_old_output(tmp_path, name, status):
    (tmp_path / "a").write_text("old")
    body = f"os.fsync = lambda _: signal.raise_signal(signal.{name}); write_outputs({{'a': 'new'}})"
    code = f"import signal; signal.signal(signal.{name}, signal.SIG_DFL)\n{program(body)}"
    done = python(code, capture_output=True, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (status, "terminated\n")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


@posix
def test_termination_within_a_finalizer_is_not_lost():
    body = (
        "import time, weakref; "
        "weakref.finalize(set(), signal.raise_signal, signal.SIGTERM); "
        "[time.sleep(0.01) for _ in range(1000)]"
    )
    done = python(program(body), capture_output=True)
    assert (done.returncode, done.stderr) == (143, "terminated\n")


@posix
def test_termination_removes_the_copy_of_piped_shots(tmp_path):
    (tmp_path / "tmp").mkdir()
    body = (
        "import stim; from stim_insitu._shots.stream import open_shots; "
        "shots = open_shots(stim.DetectorErrorModel('error(0.1) D0'), '-', replay=True); "
        "print(len(os.listdir('tmp'))); signal.raise_signal(signal.SIGTERM)"
    )
    variables = {**os.environ, "TMPDIR": str(tmp_path / "tmp")}
    done = python(program(body), input="0\n1\n", capture_output=True, cwd=tmp_path, env=variables)
    assert (done.returncode, done.stdout) == (143, "1\n")
    assert not list((tmp_path / "tmp").iterdir())


@posix
def test_a_bug_has_a_status_of_its_own():
    done = python(program("1 / 0"), capture_output=True)
    assert done.returncode == 70
    assert "ZeroDivisionError" in done.stderr and "internal error" in done.stderr


@pytest.mark.parametrize("words", ["fit --circuit deep --in s.01", "predict --dem deep"])
def test_a_bad_model_is_refused_before_the_slow_imports(tmp_path, words):
    (tmp_path / "deep").write_text("repeat 1 {\n" * 2000 + "}\n" * 2000)
    code = f"""
import sys
from stim_insitu._command.main import main
print(main(command_line_args={words.split()}), {{"numba", "scipy"}} & set(sys.modules))
"""
    done = python(code, capture_output=True, cwd=tmp_path)
    assert done.stdout == "2 set()\n" and "nested more than 100" in done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_summary_that_cannot_be_printed_names_standard_output():
    with Path("/dev/full").open("w") as full:
        code = program("main.show('x', to_error=False)")
        done = python(code, stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2 and "Standard output cannot be written" in done.stderr
