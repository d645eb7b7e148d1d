"""Real players on the proxy."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import av
import pytest
import streams
from clips import FPS, FRAMES, HEIGHTS, decode, number_of
from origins import Origin, ScriptedDaemon, play, proxied
from support import wait_for

from agent.proxy.players import Player

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("mpv"), reason="needs mpv")]
QUIET = ("--no-config", "--ao=null", "--msg-level=all=warn")


def shown(folder):
    """The number and height of each frame that mpv's image output wrote."""
    frames = []
    for path in sorted(folder.glob("*.png")):
        decoder = av.CodecContext.create("png", "r")
        (frame,) = decoder.decode(av.Packet(path.read_bytes())) + decoder.decode(None)
        frames.append((number_of(frame.to_ndarray(format="gray")), frame.height))
    return frames


def to_images(folder):
    return ("--vo=image", "--vo-image-format=png", f"--vo-image-outdir={folder}", "--framedrop=no")


class Remote:
    """The viewer's hands, through a second IPC socket."""

    def __init__(self, path):
        self._socket = socket.socket(socket.AF_UNIX)
        wait_for(lambda: self._socket.connect_ex(str(path)) == 0)
        self._socket.settimeout(30)
        self._lines = self._socket.makefile()

    def __call__(self, *command):
        self._socket.sendall(json.dumps({"command": command}).encode() + b"\n")
        return next(m for m in map(json.loads, self._lines) if "error" in m).get("data")

    def wait_until(self, position_s):
        wait_for(lambda: (self("get_property", "time-pos") or 0) >= position_s)

    def seek(self, position_s):
        wait_for(lambda: self("get_property", "seeking") is False)
        self._socket.sendall(f"seek {position_s} absolute+exact\n".encode())
        events = (message.get("event") for message in map(json.loads, self._lines))
        assert "seek" in events and "playback-restart" in events

    def quit(self):
        self._socket.sendall(b"quit\n")


@contextmanager
def remote_mpv(tmp_path, url, daemon, *arguments, **fields):
    ipc = tmp_path / "ipc"
    player = Player("mpv", (*QUIET, f"--input-ipc-server={ipc}", "--keep-open", *arguments))
    with ThreadPoolExecutor(1) as pool:
        playing = pool.submit(play, url, daemon, player=player, **fields)
        remote = Remote(ipc)
        try:
            yield remote
        finally:
            remote.quit()
        remote.summary = playing.result()


@pytest.mark.parametrize(
    "make",
    [streams.ts, lambda: streams.fmp4("hevc"), lambda: streams.dash_timeline("vp9")],
    ids=["ts", "hevc", "vp9"],
)
def test_mpv_shows_every_frame_once_across_switches(tmp_path, make):
    player = Player("mpv", (*QUIET, *to_images(tmp_path), "--untimed", "--ao-null-untimed"))
    with Origin(make()) as origin:
        summary = play(streams.address(origin), player=player)
    numbers, heights = zip(*shown(tmp_path), strict=True)
    assert list(numbers) == list(range(FRAMES))
    assert set(heights) == set(HEIGHTS)
    assert (summary.segments, summary.switches, summary.player_status) == (8, 7, 0)


@pytest.mark.parametrize(
    "make",
    [streams.ts, streams.fmp4, lambda: streams.fmp4("vp9")],
    ids=["ts", "separate sound", "vp9"],
)
def test_mpv_seeks_to_the_exact_frame_both_ways_and_over_a_discontinuity(tmp_path, make):
    daemon, frames = ScriptedDaemon(), tmp_path / "frames"
    with (
        Origin(streams.twice(make())) as origin,
        remote_mpv(
            tmp_path, streams.address(origin), daemon, "--pause", *to_images(frames), buffer_s=2
        ) as mpv,
    ):
        wait_for(lambda: list(frames.glob("*.png")))
        for position_s, number in ((13.5, 55), (2.4, 24), (7.5, 75), (0, 0), (6.4, 64)):
            mpv.seek(position_s)
            # The sound starts 0.064 s early, and a TS rung's own clock up to two frames late.
            assert number - 2 <= shown(frames)[-1][0] <= number
        before = len(shown(frames))
        mpv("set_property", "speed", 4)
        mpv("set_property", "pause", False)
        mpv.wait_until(13)
    numbers = [number for number, _ in shown(frames)[before - 1 :]]
    assert numbers == [(numbers[0] + step) % FRAMES for step in range(len(numbers))]
    assert len(numbers) > 6 * FPS
    assert sum(report.seeked for report in daemon.reports) >= 3
    assert daemon.reports[0].playback_rate == 1 and daemon.reports[-1].playback_rate == 4
    assert any(report.paused for report in daemon.reports) and not daemon.reports[-1].paused


def test_mpvs_stall_is_counted_and_its_pause_is_not(tmp_path):
    daemon, released = ScriptedDaemon(), []
    with Origin(streams.ts()) as origin:
        origin.gate = lambda request: "-4.ts" in request.name and not wait_for(lambda: released)
        with remote_mpv(tmp_path, streams.address(origin), daemon, "--vo=null") as mpv:
            wait_for(lambda: mpv("get_property", "paused-for-cache"))
            began_s = time.monotonic()
            time.sleep(1)
            mpv("set_property", "pause", True)
            stalled_s = time.monotonic() - began_s
            time.sleep(1.5)
            released.append(True)
            wait_for(lambda: len(daemon.reports) == 8)
            position_s = mpv("get_property", "time-pos")
    assert mpv.summary.stall_s == pytest.approx(stalled_s, abs=0.6)
    assert daemon.reports[5].stall_s == pytest.approx(stalled_s, abs=0.6)
    assert daemon.reports[-1].buffer_s == pytest.approx(7 - position_s, abs=0.5)


def test_mpv_shows_subtitles_with_their_frame(tmp_path):
    with (
        Origin(streams.with_subtitles()) as origin,
        remote_mpv(tmp_path, streams.address(origin), None, "--vo=null", "--pause") as mpv,
    ):
        assert wait_for(lambda: mpv("get_property", "current-tracks/sub/lang")) == "de"
        mpv("set_property", "pause", False)
        start_s = wait_for(lambda: mpv("get_property", "sub-start"))
        assert start_s % 2 == pytest.approx(1.3, abs=0.1)
        assert wait_for(lambda: mpv("get_property", "sub-text")).startswith("at ")


def test_ffplay_plays_to_the_end(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    with Origin(streams.fmp4()) as origin:
        player = Player("ffplay", ("-af", "atempo=4", "-vf", "setpts=PTS/4"))
        summary = play(streams.address(origin), player=player)
    assert (summary.segments, summary.switches, summary.player_status) == (8, 7, 0)


def test_ffmpeg_copies_the_stream_without_a_complaint(tmp_path):
    with Origin(streams.ts()) as origin, proxied(streams.address(origin), buffer_s=1) as playback:
        command = ["ffmpeg", "-v", "warning", "-i", playback.url, "-f", "framecrc", "-an", "-"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.stderr == "" and done.stdout.count("\n0,") == FRAMES


@pytest.fixture
def vlc_folder(monkeypatch):
    """A folder that VLC can write to. VLC refuses to run as root, so root runs it as nobody."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if os.geteuid() == 0:
            folder.chmod(0o777)
            as_nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups"
            launcher = folder / "vlc"
            launcher.write_text(
                f'#!/bin/sh\nHOME={folder} exec {as_nobody} {shutil.which("vlc")} "$@"\n'
            )
            launcher.chmod(0o755)
            monkeypatch.setenv("PATH", name, prepend=os.pathsep)
        yield folder


@pytest.mark.skipif(not shutil.which("vlc"), reason="needs VLC")
def test_vlc_takes_every_frame_once_across_switches(vlc_folder):
    saved = vlc_folder / "saved.h264"
    to_file = "--no-sout-audio", f"--sout=#std{{access=file,mux=raw,dst={saved}}}"
    options = "--intf=dummy", "--ignore-config", *to_file
    with Origin(streams.ts()) as origin:
        summary = play(streams.address(origin), player=Player("vlc", options))
    assert (summary.segments, summary.switches, summary.player_status) == (8, 7, 0)
    # VLC never writes a stream's last packet, with one rung or many. It is the last frame but one.
    assert decode(str(saved)).numbers == [*range(FRAMES - 2), FRAMES - 1]
