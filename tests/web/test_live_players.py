"""dash.js and hls.js in Chromium, on a live stream that ffmpeg is writing."""

import subprocess

import pytest
from support import query, wait_for

from agent.daemon import start_daemon
from agent.settings import load_settings
from agent.web.demo.media import video_arguments

pytestmark = pytest.mark.browser

VIDEO = "document.querySelector('video')"
FAR_BEHIND = {
    "dashjs": "p.updateSettings({streaming: {delay: {liveDelay: 7}}})",
    "hlsjs": "p.targetLatency = 7",
}
TARGET_LATENCY = {
    "dashjs": "player.getSettings().streaming.delay.liveDelay",
    "hlsjs": "player.config.liveSyncDuration",
}


@pytest.fixture(scope="module")
def broadcast(tmp_path_factory, video):
    folder = tmp_path_factory.mktemp("live")
    arguments = video_arguments((200, 500, 1200), 1, 180, audio=False, live=True)
    with subprocess.Popen(["ffmpeg", *map(str, arguments)], cwd=folder) as encoder:
        try:
            wait_for(lambda: (folder / "chunk-stream2-00009.m4s").exists())
            yield folder
        finally:
            encoder.kill()


@pytest.mark.parametrize("player", FAR_BEHIND)
def test_a_live_player_takes_the_rung_and_catches_up(broadcast, page, media, tmp_path, player):
    media.video = broadcast
    web = {"port": 0, "allowed_origins": [media.url]}
    flags = {"state_dir": tmp_path, "sources": [], "tuning.mode": "off", "web": web}
    with start_daemon(load_settings(None, flags)) as daemon:
        page.add_init_script(
            f"adapterOptions = {{deadlineMs: 2000}}; beforeLoad = p => {{ {FAR_BEHIND[player]} }}"
        )
        page.goto(f"{media.url}/?player={player}&daemon={daemon.controller.web_url}")
        page.wait_for_function("window.decisions?.length >= 16")
        assert page.evaluate(f"{VIDEO}.playbackRate") == pytest.approx(1.05)
        assert page.evaluate(TARGET_LATENCY[player]) < 7
        decided = page.evaluate(f"{VIDEO}.currentTime += 0.1; decisions.length")  # as over a gap
        page.wait_for_function(f"decisions.length >= {decided + 3}")
        assert page.evaluate(f"{VIDEO}.playbackRate") == pytest.approx(1.05)
        page.evaluate(f"{VIDEO}.playbackRate = 0.5")  # the viewer's own choice
        page.wait_for_function(f"{TARGET_LATENCY[player]} === 7")
        assert page.evaluate(f"{VIDEO}.playbackRate") == 0.5
        page.evaluate(f"{VIDEO}.playbackRate = 1")
        page.wait_for_function(f"{VIDEO}.playbackRate > 1")
        page.evaluate("attachment.detach()")
        assert page.evaluate(f"{VIDEO}.playbackRate") == 1
        assert page.evaluate(TARGET_LATENCY[player]) == 7
    decisions = query(tmp_path, "SELECT rung, live_latency_s, network FROM decisions")
    rungs, latencies_s, networks = zip(*decisions[:16], strict=True)
    fetched = [rung for (rung,) in query(tmp_path, "SELECT rung FROM outcomes")]
    assert fetched[1:16] == list(rungs[:15]) and rungs[-1] == 2
    assert 3 < latencies_s[-1] < 12 and set(networks) == {"unknown-live"}
