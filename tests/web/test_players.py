"""Unmodified players in Chromium, against the real daemon."""

import json
import signal
import socket
import time
from contextlib import contextmanager

import numpy as np
import pytest
from support import query, serving, wait_for

from agent.daemon import start_daemon
from agent.settings import load_settings
from offline_models.playback.policy import at_most
from offline_models.policies.catalog import RULES

pytestmark = [pytest.mark.browser, pytest.mark.parametrize("player", ["dashjs", "hlsjs", "shaka"])]

LONG_BUFFER, SHORT_BUFFER = 60, 6
SET_BUFFER = {
    "dashjs": "p.updateSettings({streaming: {buffer: "
    "{bufferTimeDefault: s, bufferTimeAtTopQuality: s}}})",
    "hlsjs": "Object.assign(p.config, {maxBufferLength: s, maxMaxBufferLength: s})",
    "shaka": "p.configure({streaming: {bufferingGoal: s, updateIntervalSeconds: 0.1}})",
}
CAP = {
    "dashjs": "on => player.updateSettings({streaming: "
    "{abr: {maxBitrate: {video: on ? 600 : -1}}}})",
    "hlsjs": "on => { player.autoLevelCapping = on ? 1 : -1 }",
    "shaka": "on => player.configure('abr.restrictions.maxBandwidth', on ? 600e3 : Infinity)",
}
VIDEO = "document.querySelector('video')"


class Zigzag:
    """Another rung for every segment, so that a reply that came late cannot pass for right."""

    def choose(self, state):
        return at_most(np.array([(2, 0, 1)[state.downloads % 3]]), state.allowed)


class Top:
    def choose(self, state):
        return at_most(np.array([2]), state.allowed)


@pytest.fixture
def daemon_with(media, tmp_path, monkeypatch):
    monkeypatch.setitem(RULES, "zigzag", Zigzag())
    monkeypatch.setitem(RULES, "top", Top())

    @contextmanager
    def start(policy):
        flags = {
            "state_dir": tmp_path,
            "sources": [],
            "tuning.mode": "off",
            "web": {"port": 0, "allowed_origins": [media.url]},
            "trial": {"name": "test", "arms": [{"name": policy, "policy": policy}]},
        }
        with start_daemon(load_settings(None, flags)) as daemon:
            yield daemon.controller.web_url

    return start


@pytest.fixture
def play(page, media, player):
    def start(daemon_url, buffer_s=LONG_BUFFER, speed=1, deadline_ms=2000):
        """The deadline is generous, so that a busy machine does not look like a dead daemon."""
        page.add_init_script(
            f"adapterOptions = {{deadlineMs: {deadline_ms}}};"
            f"beforeLoad = (p, s = {buffer_s}) => {{ {SET_BUFFER[player]};"
            f"{VIDEO}.addEventListener('playing', e => e.target.playbackRate = {speed}) }}"
        )
        page.goto(f"{media.url}/?player={player}&daemon={daemon_url}")

    return start


def decided(page, count=1, by_daemon=True):
    """Waits for that many more decisions in a row, and returns their bitrates."""
    first = page.evaluate("window.decisions?.length ?? 0")
    made = f"(window.decisions ?? []).slice({first}).slice(-{count})"
    right = f"d => (d.rungId !== null) === {json.dumps(by_daemon)}"
    page.wait_for_function(f"{made}.filter({right}).length === {count}")
    return page.evaluate(f"{made}.map(d => d.bitrateKbps)")


def test_every_segment_is_fetched_once_at_the_daemons_rung_and_reported_truly(
    daemon_with, play, page, media, tmp_path, player
):
    with daemon_with("zigzag") as url:
        play(url)
        page.wait_for_function("window.decisions?.length >= 20")
        page.evaluate("attachment.detach()")
        wait_for(lambda: query(tmp_path, "SELECT * FROM endings WHERE ending = 'left'"))
    chosen = [rung for (rung,) in query(tmp_path, "SELECT rung FROM decisions")]
    assert chosen == [0, 1, 2] * 6 + [0, 1]
    assert media.fetched()[1:] == list(enumerate(chosen[:19], start=1))

    reports = query(tmp_path, "SELECT rung, size_bytes, download_s, ignored FROM outcomes")
    served = [r for r in media.requests if r.name.startswith("chunk") and "stream3" not in r.name]
    assert [(rung, size, ignored) for rung, size, _, ignored in reports] == [
        (rung, request.size_bytes, None)
        for (_, rung), request in zip(media.fetched(), served, strict=True)
    ]
    assert all(
        r[2] > request.end_s - request.start_s - 0.05
        for r, request in zip(reports, served, strict=True)
    )
    ((name, stream),) = query(tmp_path, "SELECT player, stream FROM sessions")
    assert name.lower().replace(".", "").startswith(player)
    assert (json.loads(stream)["segments"], json.loads(stream)["segment_s"]) == (20, 2)
    assert query(tmp_path, "SELECT ending, startup_s > 0, missed_decisions FROM endings") == [
        ("left", 1, 0)
    ]


def test_playback_goes_on_through_a_cap_and_a_seek_which_is_no_stall(
    daemon_with, play, page, media, tmp_path, player
):
    with daemon_with("top") as url:
        play(url, SHORT_BUFFER, speed=2)
        top_kbps = decided(page, 3)[-1]
        page.evaluate(CAP[player], True)
        capped_from = len(media.fetched())
        assert decided(page, 3)[-1] < top_kbps
        assert {rung for _, rung in media.fetched()[capped_from + 1 :]} == {1}
        page.evaluate(CAP[player], False)
        assert decided(page, 2)[-1] == top_kbps
        media.link.first_byte_s = 0.7  # long enough that the seek's wait would show as a stall
        page.evaluate(f"{VIDEO}.playbackRate = 1; {VIDEO}.currentTime = 38.2")
        page.wait_for_function(f"{VIDEO}.ended")
        wait_for(lambda: query(tmp_path, "SELECT * FROM endings WHERE ending = 'finished'"))
    assert query(tmp_path, "SELECT sum(stall_s) < 0.6 FROM endings") == [(1,)]


def test_a_video_is_finished_even_when_the_element_never_says_so(daemon_with, play, page, tmp_path):
    # Chromium drops the event when dash.js's timer pauses the video at its last instant.
    page.add_init_script("addEventListener('ended', e => e.stopImmediatePropagation(), true)")
    with daemon_with("top") as url:
        play(url, SHORT_BUFFER, speed=2)
        page.wait_for_function(f"window.decisions?.length && {VIDEO}.currentTime > 0.2")
        page.evaluate(f"{VIDEO}.currentTime = 38.2")
        wait_for(lambda: query(tmp_path, "SELECT * FROM endings WHERE ending = 'finished'"))
        assert page.evaluate(f"{VIDEO}.currentTime") > 39.7
    assert query(tmp_path, "SELECT ending FROM endings") == [("finished",)]


def test_the_player_keeps_its_emergency_abort_and_a_stall_is_reported(
    daemon_with, play, page, media, tmp_path
):
    with daemon_with("top") as url:
        play(url, SHORT_BUFFER)
        decided(page, 3)
        before = len(media.fetched(whole=True))
        media.pace((100, 0.12))
        wait_for(lambda: any(rung < 2 for _, rung in media.fetched()[before:]))
        page.wait_for_function(f"{VIDEO}.readyState < 3")
        time.sleep(0.5)
        page.evaluate("attachment.detach()")
        wait_for(lambda: query(tmp_path, "SELECT * FROM endings WHERE ending = 'left'"))
    assert query(tmp_path, "SELECT stall_s > 0.3 FROM endings") == [(1,)]


def test_a_hung_or_killed_daemon_costs_one_deadline_and_is_rejoined(play, page, media, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = "--web-port", port, "--allow-origin", media.url, "--tuning", "off", "--source", "none"
    with serving(tmp_path, *flags) as (process, _):
        play(f"http://127.0.0.1:{port}", SHORT_BUFFER, speed=2, deadline_ms=1000)
        decided(page, 2)
        process.send_signal(signal.SIGSTOP)
        decided(page, 3, by_daemon=False)
        page.evaluate(f"{VIDEO}.pause()")
        process.kill()
    with serving(tmp_path, *flags):
        page.evaluate(f"{VIDEO}.play()")
        decided(page, 2)
        position_s = page.evaluate(f"{VIDEO}.currentTime")
        page.wait_for_function(f"{VIDEO}.currentTime > {position_s} + 1")
        page.evaluate("attachment.detach()")
        wait_for(lambda: query(tmp_path, "SELECT * FROM endings WHERE missed_decisions >= 3"))
    assert query(tmp_path, "SELECT count(*), count(DISTINCT playback_id) FROM sessions") == [(2, 1)]


def test_in_the_player_arm_the_stock_abr_decides_and_is_observed(
    daemon_with, play, page, media, tmp_path
):
    with daemon_with("player") as url:
        play(url)
        decided(page, 8, by_daemon=False)
        wait_for(lambda: len(query(tmp_path, "SELECT * FROM outcomes")) >= 8)
        page.evaluate("attachment.detach()")
        wait_for(lambda: query(tmp_path, "SELECT * FROM endings WHERE ending = 'left'"))
    assert query(tmp_path, "SELECT DISTINCT policy, rung FROM decisions") == [("player", None)]
    assert query(tmp_path, "SELECT missed_decisions FROM endings") == [(0,)]


def test_cache_hits_are_not_measured(daemon_with, play, page, media, tmp_path):
    media.cache_control = "max-age=600"
    with daemon_with("top") as url:
        play(url)
        decided(page, 6)
        page.reload()
        decided(page, 4)
    latest = "SELECT session_id FROM sessions ORDER BY time_s DESC LIMIT 1"
    causes = query(tmp_path, f"SELECT ignored FROM outcomes WHERE session_id = ({latest})")
    assert causes[:4].count(("cache hit",)) >= 3  # with nothing measured, one choice may differ
