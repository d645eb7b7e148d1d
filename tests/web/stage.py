"""Plays a script on many players at once, each in a frame of one page with a server of its own."""

import json
import queue
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from broadcast import Live
from support import ROOT, query

from agent.daemon import start_daemon
from agent.settings import load_settings
from agent.web.demo.media import PLAYERS, player_script
from agent.web.demo.server import MediaHandler, MediaServer, PacedLink, Request
from benchmarks.chromium import showing
from modem_bridge.traces.synthetic import stepped_trace

NEWEST = tuple(PLAYERS)
OLDEST = tuple(f"{name}-oldest" for name in PLAYERS)
EVERY = NEWEST + OLDEST
SCRIPTS = {
    "dashjs-oldest": ROOT / "node_modules/dashjs-oldest/dist/dash.all.min.js",
    "hlsjs-oldest": ROOT / "node_modules/hls.js-oldest/dist/hls.min.js",
    "shaka-oldest": ROOT / "node_modules/shaka-player-oldest/dist/shaka-player.compiled.js",
}
PAGES = {f"/{page.name}": page for page in (Path(__file__).parent / "pages").iterdir()}


class Handler(MediaHandler):
    def do_POST(self):
        """A page calls a method of its server."""
        given = json.loads(self.rfile.read(int(self.headers["Content-Length"])) or "[]")
        answer = json.dumps(getattr(self.server, self.path[1:])(*given)).encode()
        self.send_head(200, "answer.json", {"Content-Length": len(answer)})
        self.wfile.write(answer)

    def read_media(self, name):
        if self.server.missing and re.search(self.server.missing, name):
            return None
        if Path(name).name.startswith("live"):
            return self.server.live.read(Path(name).name, self.path.partition("?")[2])
        return super().read_media(name)

    def send_media(self, name):
        self.server.on_request(name)
        if not name.startswith("chunked"):
            super().send_media(name)
            return
        self.server.requests.append(request := Request(name, time.monotonic(), 0))
        self.send_head(200, name, {"Transfer-Encoding": "chunked"})
        for chunk in self.server.live.encode(name):
            self.write_paced(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        self.wfile.write(b"0\r\n\r\n")
        request.end_s = time.monotonic()


class Run(MediaServer):
    """One player's server. Afterwards it holds what the page saw, too."""

    handler = Handler

    def __init__(self, video, player, script, scripts_url):
        super().__init__(video, {}, None)
        self.pages |= PAGES
        self.player, self.name = player, player.removesuffix("-oldest")
        self.script, self.scripts_url, self.daemon_url = script, scripts_url, None
        self.live, self.missing, self.done = None, None, threading.Event()
        self.served, self.on_request = self.requests, lambda name: None
        self.pace(20)

    def __repr__(self):
        chosen = [own["bitrateKbps"] for own in getattr(self, "decisions", [])]
        return f"<{self.player} {chosen if self.daemon_url else 'stock'}: {self.fetched()}>"

    def describe(self):
        return {
            "name": self.name,
            "playerScript": f"{self.scripts_url}/players/{self.player}.js",
            "daemon": self.daemon_url,
            "script": self.script,
        }

    def pace(self, rate_mbps, first_byte_s=0.02):
        self.link = PacedLink(stepped_trace((1000, rate_mbps)), first_byte_s)

    def start_broadcast(self, age_s):
        self.live = Live(self.video, age_s)

    def set(self, name, value):
        setattr(self, name, value)

    def close_log(self):
        """What the player fetches once the script has ended is left out."""
        self.served = list(self.requests)

    def finish(self, seen):
        vars(self).update(
            seen, stall_s=seen["stallS"], lag_s=seen["lagS"], position_s=seen["positionS"]
        )
        self.done.set()

    def segments(self):
        """(segment, rung, request) for each request for a video segment, in order."""
        found = ((re.search(r"-stream([012])-(\d+)\.m4s", own.name), own) for own in self.served)
        return [(int(match[2]) - 1, int(match[1]), own) for match, own in found if match]

    def fetched(self, whole=False):
        return [(index, rung) for index, rung, own in self.segments() if own.end_s or not whole]

    def sent(self, method):
        return [call["request"] for call in self.calls if call["method"] == method]

    def reports(self):
        """The Decide calls that told of a segment."""
        return [request for request in self.sent("Decide") if "lastDownload" in request]

    def replies(self, method):
        return [
            call["reply"] for call in self.calls if call["method"] == method and "reply" in call
        ]

    def stored(self, columns, table):
        """From the daemon's store, for this player's sessions."""
        ids = ", ".join(f"'{reply['sessionId']}'" for reply in self.replies("OpenSession"))
        return query(self.state_dir, f"SELECT {columns} FROM {table} WHERE session_id IN ({ids})")


class Stage(MediaServer):
    handler = Handler

    def __init__(self, video):
        super().__init__(video, {name: player_script(name) for name in PLAYERS} | SCRIPTS, None)
        self.pages |= PAGES
        self.cache_control = "max-age=3600"  # so that the browser compiles each player once
        self._frames = queue.Queue()

    def frames(self):
        return self._frames.get()

    @contextmanager
    def servers(self, script, players):
        runs = [Run(self.video, player, script, self.url) for player in players]
        try:
            yield runs
        finally:
            with ThreadPoolExecutor(len(runs)) as pool:
                pool.map(Run.close, runs)

    def show(self, runs, warns=False):
        """Returns when every script has ended, and fails on any error in a page."""
        self._frames.put([f"{run.url}/frame.html" for run in runs])
        try:
            for run in runs:
                assert run.done.wait(100), run
        finally:
            self._frames.put([])
        for run in runs:
            assert not run.errors, f"{run}: {run.errors}, {run.decisions}, at {run.position_s} s"
            assert warns or not run.warnings, f"{run}: {run.warnings}"
            refusals = [call for call in run.calls if "refusal" in call]
            assert warns or not refusals, f"{run}: {refusals}"

    def play(self, state_dir, script, players=NEWEST, stock=(), arm=None, warns=False):
        """`players` get the adapter, and `stock` are their controls. Gives the runs of both."""
        with self.servers(script, [*players, *stock]) as runs:
            flags = {
                "state_dir": state_dir,
                "sources": [],
                "tuning.mode": "off",
                "web": {"port": 0, "allowed_origins": [run.url for run in runs]},
                "trial": {"name": "test", "arms": [{"name": "only", **(arm or {})}]},
            }
            with start_daemon(load_settings(None, flags)) as daemon:
                for run in runs[: len(players)]:
                    run.daemon_url, run.state_dir = daemon.controller.web_url, state_dir
                self.show(runs, warns)
        return runs[: len(players)], runs[len(players) :]


@contextmanager
def open_stage(browser, video):
    with ExitStack() as stack:
        stage = stack.enter_context(closing(Stage(video)))
        stack.enter_context(showing(browser, f"{stage.url}/stage.html"))
        yield stage
