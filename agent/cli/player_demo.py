"""`linkwise demo --player mpv`: `linkwise play` on a made-up video behind a synthetic link."""

import os
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from agent.cli.play import report
from agent.cli.watching import watch
from agent.proxy.opening import Request
from agent.proxy.players import Player
from agent.web.demo.media import make_video, video_arguments
from agent.web.demo.server import MediaServer, PacedLink
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.playback.ladder import PENSIEVE_LADDER

_LINK_SCALE = 0.2  # brings the synthetic LTE link down to this ladder
_FADE_EVERY_S = 35
_SEGMENT_S, _SEGMENTS, _BUFFER_S = 4, 24, 12
_HEADLESS = {"mpv": ("--vo=null", "--ao=null"), "vlc": ("--intf=dummy",), "ffplay": ("-nodisp",)}


def run_player_demo(name: str, seed: int, as_json: bool) -> None:
    has_screen = sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ))
    player = Player(name, () if has_screen else _HEADLESS[name], keep_stdout_clear=as_json)
    print(
        f"Making a video of {_SEGMENT_S * _SEGMENTS} s. It will play through a synthetic cellular "
        f"link (seed {seed}) with deep fades."
        + " There is no screen to show it on."
        * (not has_screen),
        file=sys.stderr,
    )
    trace = cellular_trace(seed, 600, fade_every_s=_FADE_EVERY_S)
    link = PacedLink(replace(trace, rate_mbps=trace.rate_mbps * _LINK_SCALE))
    with tempfile.TemporaryDirectory(prefix="linkwise-") as scratch:
        video, config = Path(scratch, "video"), Path(scratch, "settings.toml")
        # This device's own interfaces say nothing about the synthetic link.
        config.write_text('state_dir = "state"\nsources = ["none"]\n')
        ladder_kbps = PENSIEVE_LADDER.bitrates_kbps
        make_video(
            video,
            video_arguments(ladder_kbps, _SEGMENT_S, _SEGMENTS, base_height=108, frame_rate=12),
        )
        with closing(MediaServer(video, {}, link)) as media:
            request = Request(f"{media.url}/media/master.m3u8", buffer_s=_BUFFER_S, player=player)
            report(watch(request, None, config), name, as_json)
