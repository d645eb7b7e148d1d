"""Each player with its stock ABR and with Linkwise, in Chromium, on real test traces.

Players keep their default buffer settings. Scores come from what the page showed: the picture's
height in the middle of each segment, and the time for which the playhead stood still.
About 12 minutes on an idle machine.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser

from agent.daemon import start_daemon
from agent.settings import load_settings
from agent.state_dir import STORE_FILE
from agent.store import open_for_reading
from agent.web.demo.media import PLAYERS, make_video, player_script, rung_height, video_arguments
from agent.web.demo.server import MediaServer, PacedLink
from benchmarks.chromium import launch_chromium
from benchmarks.datasets import SUITES, windows
from benchmarks.report import as_difference, as_percent, model_parser, print_table
from modem_bridge.traces import Trace
from modem_bridge.traces.trace import Floats
from offline_models.evaluation import bootstrap_interval, evaluate
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy

STREAM, _BASE_HEIGHT = Stream(), 36
_TIME_LIMIT_S = 600
_WATCHER = f"""
seen = {{heights: [], stallS: 0, done: false}};
let last = {{atMs: 0, positionS: 0}}, behindS = 0;
setInterval(() => {{
  const video = document.querySelector("video");
  if (!video || seen.done) return;
  const now = {{atMs: performance.now(), positionS: video.currentTime}};
  const ranges = video.buffered;
  if (ranges.length && now.positionS > ranges.end(ranges.length - 1) + 1) seen.ranOn = true;
  if (last.positionS > 0.3) {{
    behindS += (now.atMs - last.atMs) / 1000 - (now.positionS - last.positionS);
    seen.stallS = Math.max(behindS, 0);
  }}
  last = now;
  const place = now.positionS / {STREAM.segment_s};
  if (place % 1 > 0.4) seen.heights[Math.floor(place)] ??= video.videoHeight;
  seen.done = place > {STREAM.segments - 0.4};
}}, 200);
"""


@dataclass(frozen=True)
class Played:
    """One value per trace."""

    qoe: Floats
    bitrate_mbps: Floats
    stall_s: Floats


def play_all(
    browser: Browser, scratch: Path, player: str, traces: Sequence[Trace], model: str
) -> tuple[Played, Played, float]:
    """Stock and Linkwise side by side. Also gives the buffer target that the adapter reported."""
    scripts, state_dir = {player: player_script(player)}, scratch / player
    with ExitStack() as stack:
        servers = [
            stack.enter_context(closing(MediaServer(scratch / "video", scripts, PacedLink(trace))))
            for trace in [*traces, *traces]
        ]
        web = {"port": 0, "allowed_origins": [server.url for server in servers]}
        flags = {"state_dir": state_dir, "model": model, "sources": [], "tuning.mode": "off"}
        daemon = stack.enter_context(start_daemon(load_settings(None, {**flags, "web": web})))
        pages = []
        for index, server in enumerate(servers):
            context = stack.enter_context(
                browser.new_context(viewport={"width": 160, "height": 200})
            )
            pages.append(context.new_page())
            pages[-1].add_init_script(_WATCHER)
            url = daemon.controller.web_url if index >= len(traces) else ""
            pages[-1].goto(f"{server.url}/?player={player}&daemon={url}")
            pages[-1].eval_on_selector("video", "video => { video.controls = false }")  # for CPU
        deadline_s = time.monotonic() + _TIME_LIMIT_S
        while not all(page.evaluate("seen.done") for page in pages):
            if time.monotonic() > deadline_s:
                raise SystemExit(f"{player} did not finish a video in {_TIME_LIMIT_S} s")
            time.sleep(3)
        seen = [page.evaluate("seen") for page in pages]
    if any(own.get("ranOn") for own in seen):
        raise SystemExit("the playhead ran past the buffer, so stalls cannot be measured")
    if any(None in own["heights"] for own in seen):
        raise SystemExit("a page missed a whole segment; run this on an idle machine")
    with open_for_reading(state_dir / STORE_FILE) as store:
        stream = json.loads(store.execute("SELECT stream FROM sessions").fetchone()[0])
    return _score(seen[: len(traces)]), _score(seen[len(traces) :]), stream["buffer_target_s"]


def _score(seen: Sequence[dict[str, list[int]]]) -> Played:
    rung_of = {rung_height(rung, _BASE_HEIGHT): rung for rung in range(len(STREAM.ladder))}
    mbps = STREAM.ladder.bitrates_mbps[[[rung_of[h] for h in own["heights"]] for own in seen]]
    stall_s = np.array([own["stallS"] for own in seen], dtype=float)
    per_segment_s = stall_s[:, None] / (STREAM.segments - 1)
    qoe = segment_qoe(mbps[:, 1:], mbps[:, :-1], per_segment_s, STREAM.stall_weight, 1)
    return Played(qoe.mean(axis=1), mbps[:, 1:].mean(axis=1), stall_s)


def _parse_options() -> argparse.Namespace:
    parser = model_parser(__doc__)
    parser.add_argument("--traces", type=int, default=10)
    parser.add_argument("--players", nargs="+", choices=PLAYERS, default=list(PLAYERS))
    return parser.parse_args()


def main() -> None:
    options = _parse_options()
    every = SUITES[0].traces(options.part)
    every = every if options.part == "test" else windows(every, 300)
    traces = [every[int(place)] for place in np.linspace(0, len(every) - 1, options.traces)]
    with tempfile.TemporaryDirectory() as folder, launch_chromium() as browser:
        scratch, ladder_kbps = Path(folder), STREAM.ladder.bitrates_kbps
        # With sound, or out of sight, Chromium's playhead runs on over a frozen picture.
        make_video(scratch / "video", video_arguments(ladder_kbps, 4, STREAM.segments, audio=False))

        def row(player: str) -> list[str]:
            stock, ours, buffer_s = play_all(browser, scratch, player, traces, options.model)
            stream = Stream(buffer_target_s=buffer_s, sizes_known_ahead=0)
            predicted = evaluate(load_policy(options.model), traces, stream).qoe_mean
            print(
                player,
                ours.qoe.round(2),
                ours.stall_s.round(1),
                predicted.round(2),
                file=sys.stderr,
            )
            return [
                f"{player}, {buffer_s:.0f} s",
                *(
                    " / ".join(f"{getattr(one, key).mean():.{digits}f}" for one in (stock, ours))
                    for key, digits in (("qoe", 3), ("bitrate_mbps", 2), ("stall_s", 1))
                ),
                as_percent(bootstrap_interval(ours.qoe - stock.qoe), stock.qoe.mean()),
                as_difference(bootstrap_interval(ours.stall_s - stock.stall_s), 1),
                as_percent(bootstrap_interval(predicted - ours.qoe), ours.qoe.mean()),
            ]

        print("Pairs are stock / Linkwise.")
        header = ["Player, buffer", "QoE", "Mbit/s", "Stall, s", "QoE gain", "More stall, s"]
        print_table([*header, "Simulator over browser"], map(row, options.players))


if __name__ == "__main__":
    main()
