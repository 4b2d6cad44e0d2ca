"""The manual's examples run, its links lead somewhere, and it describes the package as it is."""

import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from stim_insitu._command.main import COMMANDS

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# The examples of these pages take over ten seconds each.
_LONG = {"check", "counts", "flags", "logical", "rounds", "scaling", "track", "tune"}


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.long] if page.stem in _LONG else [])
        for page in PAGES
        if _BLOCK.search(read(page))
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "example"}
    for language, code in _BLOCK.findall(read(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            done = subprocess.run(["bash", "-eo", "pipefail", "-c", code], capture_output=True)
            assert done.returncode == 0, f"{code}\n{done.stderr.decode()}"


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", read(page), flags=re.MULTILINE | re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_command():
    readme = read(ROOT / "README.md")
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in readme] == []
    assert [name for name in COMMANDS if f"`{name}`" not in readme] == []


def test_the_api_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert read(ROOT / "docs" / "api.md") == page, "Run `python docs/make_api.py`."


def test_the_architecture_page_draws_the_layers_that_are_enforced():
    (contract,) = tomllib.loads(read(ROOT / "pyproject.toml"))["tool"]["importlinter"]["contracts"]
    drawn = re.findall(r"^\| `(_\w+)` \|", read(ROOT / "docs" / "architecture.md"), re.MULTILINE)
    assert drawn == contract["layers"][::-1]
    assert set(drawn) == {path.parent.name for path in ROOT.glob("stim_insitu/*/__init__.py")}
    done = subprocess.run(
        [Path(sys.executable).with_name("lint-imports"), "--no-cache"],
        cwd=ROOT,
        capture_output=True,
    )
    assert done.returncode == 0, done.stdout.decode()


def test_no_folder_holds_more_than_fifteen_modules():
    folders = [path.parent for path in ROOT.glob("stim_insitu/**/__init__.py")]
    sizes = {folder.name: len(list(folder.glob("[a-z]*.py"))) for folder in folders}
    assert max(sizes.values()) <= 15, sizes
