"""The commands as a user runs them, with the real daemon."""

import json
import os
import pty
import re
import shutil
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest
import streams
from clips import assert_whole, decode
from origins import Origin, closed_port
from support import LINKWISE, linkwise, query, wait_for
from typer.testing import CliRunner

from agent.cli import player_demo
from agent.cli.main import app
from modem_bridge.errors import InputError

needs_mpv = pytest.mark.skipif(not shutil.which("mpv"), reason="needs mpv")
HEADLESS = ("--", "--no-config", "--load-scripts=no", "--vo=null", "--ao=null")


@pytest.mark.slow
@needs_mpv
def test_play_uses_the_running_daemon_shows_its_line_and_stores_no_address(rig, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{closed_port()}")
    monkeypatch.delenv("no_proxy", raising=False)
    terminal, its_end = pty.openpty()
    with Origin(streams.fmp4()) as origin:
        url = f"{streams.address(origin)}?token=hush;$(id)"
        words = ["play", url, "--header", "X-Key: hush", "--state-dir", rig.state_dir, "--json"]
        command = [LINKWISE, *words, "--max-height", "48", *HEADLESS, "--speed=4"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=its_end) as process:
            os.close(its_end)
            shown = b""
            with suppress(OSError):
                while piece := os.read(terminal, 4096):
                    shown += piece
            summary = json.load(process.stdout)
    assert process.returncode == 0
    assert (summary["segments"], summary["abandoned"]) == (8, 0) and summary["startup_s"] > 0
    assert 0.1 <= summary["bitrate_mbps"] <= 0.2 and {"stall_s", "switches"} <= set(summary)
    assert b"Mbit/s | buffer " in shown and b"| offline" in shown
    assert {request.headers["X-Key"] for request in origin.requests} == {"hush"}
    finished = (
        "SELECT player FROM sessions JOIN endings USING (session_id) WHERE ending = 'finished'"
    )
    assert wait_for(lambda: query(rig.state_dir, finished)) == [("mpv through linkwise play",)]
    stored = b"".join(path.read_bytes() for path in rig.state_dir.rglob("*") if path.is_file())
    assert b"hush" not in stored and b"m3u8" not in stored


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_proxy_starts_a_daemon_that_ends_with_it(tmp_path, stop):
    with Origin(streams.ts()) as origin:
        command = [LINKWISE, "proxy", streams.address(origin), "--state-dir", tmp_path / "s"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as process:
            try:
                url = process.stdout.readline().strip()
                wait_for((tmp_path / "s/address").exists, 60)
                (daemon,) = psutil.Process(process.pid).children()
                assert_whole(decode(url))
            finally:
                process.send_signal(stop)
            rest, said = process.communicate()
    wait_for(lambda: not (tmp_path / "s/address").exists())
    if stop == signal.SIGINT:
        assert (process.returncode, rest, daemon.is_running()) == (0, "", False)
        assert "Segments      8" in said and "offline" in said
        assert query(tmp_path / "s", "SELECT ending FROM endings") == [("finished",)]


@pytest.mark.slow
@needs_mpv
@pytest.mark.parametrize("once_mpv_asks", [False, True], ids=["at once", "once mpv waits"])
def test_a_stream_that_cannot_be_played_ends_with_one_message(rig, tmp_path, once_mpv_asks):
    log = tmp_path / "mpv.log"

    def hold_back_the_picture(request):
        if once_mpv_asks and re.match(r"init-stream[0-2]", request.name):
            wait_for(lambda: log.exists() and b"audio0.m3u8" in log.read_bytes())

    with Origin(streams.protected()) as origin:
        origin.gate = hold_back_the_picture
        words = ["play", streams.address(origin), "--state-dir", rig.state_dir, "--json"]
        done = linkwise(*words, *HEADLESS, f"--log-file={log}", status=2)
    assert done.stdout == "" and done.stderr.count("\n") == 1 and "DRM" in done.stderr
    assert not once_mpv_asks or b"404 Not Found" not in log.read_bytes()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["proxy", "video.m3u8"], "no HTTP"),
        (["proxy", "file:///video.m3u8"], "no HTTP"),
        (["proxy", "http://127.0.0.1:99999/"], "no HTTP"),
        (["play", "URL", "--player", "sh"], "choose from mpv, vlc, ffplay"),
        (["play", "URL", "--header", "secret"], "--header: number 1"),
        (["play", "URL", "--header", "A: b\r\nC: d"], "--header: number 1"),
        (["play", "URL", "--buffer-s", "nan"], "--buffer-s"),
    ],
)
def test_bad_arguments_are_named(words, cause):
    error = CliRunner().invoke(app, words).exception
    assert isinstance(error, InputError) and cause in str(error)


def test_a_missing_player_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "apt install mpv" in str(CliRunner().invoke(app, ["play", "URL"]).exception)


@pytest.mark.slow
@needs_mpv
def test_the_demo_plays_in_mpv(monkeypatch, capfd):
    monkeypatch.setattr(player_demo, "_SEGMENTS", 3)
    monkeypatch.setattr(player_demo, "_SEGMENT_S", 1)
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    app(["demo", "--player", "mpv", "--json"], standalone_mode=False)
    printed = capfd.readouterr()
    assert json.loads(printed.out)["segments"] == 3 and "synthetic" in printed.err
