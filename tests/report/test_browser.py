"""The page in headless Chromium."""

import json
import os
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import stim
from lab import events, memory, uneven

from stim_insitu import check, report

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
TAG = "</title></svg><script>console.error('ran')</script><b id=bold>"


@pytest.fixture
def browse(tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip(f"none of {', '.join(names)} is on the PATH")

    def visit(page):
        """The page as the browser holds it, its console's lines, and the addresses it asked for."""
        (tmp_path / "page.html").write_text(page, encoding="utf-8")
        root = hasattr(os, "geteuid") and os.geteuid() == 0
        command = [
            *(program, *FLAGS.split(), *["--no-sandbox"] * root),
            f"--user-data-dir={tmp_path / 'profile'}",
            f"--log-net-log={tmp_path / 'net.json'}",
            *("--enable-logging=stderr", "--dump-dom", (tmp_path / "page.html").as_uri()),
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
        log = json.loads((tmp_path / "net.json").read_text())
        # What the browser fetches for itself has no initiator. A file's origin is "null".
        details = [event.get("params", {}) for event in log["events"]]
        asked = [
            d["url"] for d in details if d.get("initiator", "not an origin") != "not an origin"
        ]
        return done.stdout, [line for line in done.stderr.splitlines() if ":CONSOLE" in line], asked

    return visit


@pytest.fixture(scope="module")
def page():
    prior = stim.Circuit(str(memory(p=0.01)).replace("DEPOLARIZE2", f"DEPOLARIZE2[{TAG}]"))
    return report(check(prior, events(uneven(prior), 3000)), title=TAG)


@pytest.mark.slow
def test_the_report_opens_with_a_clean_console_and_no_request(browse, page):
    document, console, asked = browse(page)
    assert (console, asked) == ([], [])
    assert document.count("<section") == 10 and document.count("<svg") >= 18
    assert "<script" not in document and "<b " not in document
    assert "&lt;script&gt;console.error('ran')" in document


@pytest.mark.slow
def test_a_page_that_misbehaves_is_caught(browse, page):
    class Quiet(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(404)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Quiet) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/chip.png"
        twin = page.replace("Content-Security-Policy", "none")
        try:
            document, console, asked = browse(
                twin.replace("<h1>", f'<img src="{address}">{TAG}<h1>')
            )
        finally:
            server.shutdown()
    assert address in asked
    assert any("ran" in line for line in console)
    assert "<script" in document
