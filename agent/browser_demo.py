"""`linkwise demo --browser`: the daemon, the media server and a synthetic modem together."""

import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

from agent.daemon import start_daemon, tick_until
from agent.settings import load_settings
from agent.web.demo.media import make_video, player_script, video_arguments
from agent.web.demo.server import MediaServer, PacedLink
from modem_bridge.sample import LinkSample
from modem_bridge.sources.replay import ReplaySource
from modem_bridge.sources.source import SourceReader
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.playback.ladder import PENSIEVE_LADDER
from offline_models.playback.link_summary import LINK_FIELDS

_LINK_SCALE = 0.2  # brings the synthetic LTE link down to this ladder
_SEGMENT_S, _SEGMENTS = 4, 60


class _SyntheticModem(ReplaySource):
    """Reports on the same trace that paces the media, with grants that follow the player."""

    name = "synthetic modem"
    media: MediaServer
    paced: PacedLink

    def poll(self, now_s: float) -> list[LinkSample]:
        video = [request for request in self.media.requests[-8:] if request.size_bytes > 50_000]
        if video:
            self.transfer(video[-1].start_s + self.paced.first_byte_s, video[-1].end_s or now_s)
        else:
            self.transfer(now_s, now_s)
        return super().poll(now_s)


def run_demo(
    player: str, seed: int, port: int, stopping: threading.Event, ready: Callable[[str], None]
) -> None:
    """Calls `ready` with the page's address, and serves until `stopping` is set."""
    players = {player: player_script(player)}
    trace = cellular_trace(seed, 3600, fade_every_s=70)
    link = {**trace.link, "mac_rate_mbps": trace.link["mac_rate_mbps"] * _LINK_SCALE}
    trace = replace(trace, rate_mbps=trace.rate_mbps * _LINK_SCALE, link=link)
    with tempfile.TemporaryDirectory(prefix="linkwise-") as scratch:
        video, ladder_kbps = Path(scratch, "video"), PENSIEVE_LADDER.bitrates_kbps
        make_video(
            video,
            video_arguments(ladder_kbps, _SEGMENT_S, _SEGMENTS, base_height=108, frame_rate=12),
        )
        paced = PacedLink(trace)
        with closing(MediaServer(video, players, paced)) as media:
            web = {"port": port, "allowed_origins": [media.url], "dashboard_framed_by": media.url}
            settings = load_settings(None, {"state_dir": scratch, "sources": [], "web": web})
            with start_daemon(settings) as daemon:
                controller = daemon.controller
                paced.started_s = time.monotonic()
                modem = _SyntheticModem(trace, LINK_FIELDS, paced.started_s)
                modem.media, modem.paced = media, paced
                with closing(SourceReader(modem, controller.link.add, time.monotonic)) as reader:
                    controller.readers.append(reader)
                    query = urlencode({"player": player, "daemon": controller.web_url}, safe=":/")
                    ready(f"{media.url}/?{query}&dashboard")
                    tick_until(stopping, daemon.tuning)
