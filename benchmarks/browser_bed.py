"""Many playbacks at once in one Chromium, each over its own interface and real TCP. Needs root.

The viewer and the servers are in two network namespaces of their own. Between them, each playback
has a pair of TUN devices, joined by the relay of the `wire` test bed beside the data.
"""

import ctypes
import fcntl
import json
import multiprocessing
import os
import queue
import struct
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from agent.daemon import start_daemon
from agent.settings import load_settings
from agent.web.demo.media import PLAYERS, player_script
from agent.web.demo.server import MediaHandler, MediaServer
from benchmarks.chromium import showing
from benchmarks.datasets import DATA_DIR
from modem_bridge.traces import Trace

SEGMENT_S, SEGMENTS = 4, 30
ROUND_TRIP_MS = 80
_STAGGER_S = 0.6  # so that start-up delay is the link's, not the CPU's
_TIME_LIMIT_S = 280
_CLONE_NEWNET, _TUNSETIFF, _TUN_WITHOUT_HEADER = 0x40000000, 0x400454CA, 0x1001
_FRAME = '<body style="margin:0;overflow:hidden"><video muted autoplay width=32 height=18></video>'
_FRAME += '<script type="module" src="/browser_page.js"></script>'

Seen = dict[str, Any]


@dataclass(frozen=True)
class Job:
    trace: Trace
    queue_kb: int
    player: str
    arm: Mapping[str, object] | None  # a trial arm's settings; None is the stock player


class _OriginHandler(MediaHandler):
    def send_head(self, status: int, name: str, headers: Mapping[str, object]) -> None:
        """A CDN lets the browser keep everything. Only init segments are ever fetched twice."""
        kept = {"Cache-Control": "max-age=3600"} if name.startswith("init") else {}
        super().send_head(status, name, {**headers, **kept})


class _Origin(MediaServer):
    handler = _OriginHandler


class _PageHandler(MediaHandler):
    server: "_PageServer"

    def do_POST(self) -> None:
        self.server.seen.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_head(200, "", {"Content-Length": 0})


class _PageServer(MediaServer):
    handler = _PageHandler
    seen: "queue.Queue[Seen]"


def play_at_once(jobs: Sequence[Job], video: Path, model: str) -> list[Seen | None]:
    """What each page saw, or None if its video did not end in time."""
    # In a process of its own, since it never leaves the namespaces.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_play, jobs, video, model).result()


def _enter_new_host(prefix: str, own: int, links: int) -> list[int]:
    """Moves into a new network namespace, and gives its end of each link."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise SystemExit("cannot make a network namespace; run this as root")
    devices, script = [], "link set lo up\n"
    for link in range(links):
        name = f"{prefix}{link}"
        devices.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
        fcntl.ioctl(
            devices[-1], _TUNSETIFF, struct.pack("16sH", name.encode(), _TUN_WITHOUT_HEADER)
        )
        script += f"addr add 10.0.{link}.{own} peer 10.0.{link}.{3 - own} dev {name}\n"
        script += f"link set {name} txqueuelen 5000 up\n"
    subprocess.run(["ip", "-batch", "-"], input=script.encode(), check=True)
    return devices


def _start_relay(program: Path, ends: tuple[int, int], job: Job) -> subprocess.Popen[bytes]:
    """It starts the trace at the first packet, and ends when its input is closed."""
    trace, rates = job.trace, program.with_name(f"trace-{ends[0]}")
    np.savetxt(rates, np.c_[[0, *trace.period_s.cumsum()], [0, *trace.rate_mbps]], "%.4f")
    arguments = [program, *ends, rates, ROUND_TRIP_MS / 2, job.queue_kb * 1000, 0, 0]
    return subprocess.Popen(list(map(str, arguments)), stdin=subprocess.PIPE, pass_fds=ends)


def _play(jobs: Sequence[Job], video: Path, model: str) -> list[Seen | None]:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        relay = scratch / "relay"
        subprocess.run(["gcc", "-O2", "-o", relay, DATA_DIR.parent / "wire/relay.c"], check=True)

        server_ends = _enter_new_host("eth", 1, len(jobs))
        servers = [_Origin(video, {}, None, f"10.0.{link}.1") for link in range(len(jobs))]
        viewer_ends = _enter_new_host("wwan", 2, len(jobs))
        scripts = {name: player_script(name) for name in PLAYERS}
        pages = stack.enter_context(closing(_PageServer(video, scripts, None)))
        pages.seen, pages.cache_control = queue.Queue(), "max-age=3600"

        frames = []
        for link, (job, server) in enumerate(zip(jobs, servers, strict=True)):
            ends = server_ends[link], viewer_ends[link]
            stack.enter_context(_start_relay(relay, ends, job))
            setup = {"number": link, "name": job.player, "media": server.url}
            if job.arm is not None:
                flags = {
                    "state_dir": scratch / f"state{link}",
                    "model": model,
                    "sources": [f"counter:wwan{link}"],
                    "tuning.mode": "off",
                    "web": {"port": 0, "allowed_origins": [pages.url]},
                    "trial": {"name": "browser", "arms": [{"name": "only", **job.arm}]},
                }
                daemon = stack.enter_context(start_daemon(load_settings(None, flags)))
                setup["daemon"] = daemon.controller.web_url
            setup |= {"segmentS": SEGMENT_S, "segments": SEGMENTS}
            frames.append(f"/frame.html#{quote(json.dumps(setup))}")

        (scratch / "frame.html").write_text(_FRAME)
        (scratch / "all.html").write_text(
            f"<body><script>{json.dumps(frames)}.forEach((src, place) => setTimeout(() => "
            "document.body.append(Object.assign(document.createElement('iframe'), "
            f"{{src, width: 32, height: 18}})), 2000 + {_STAGGER_S * 1000} * place))</script>"
        )
        own_pages = (
            scratch / "frame.html",
            scratch / "all.html",
            Path(__file__).with_name("browser_page.js"),
        )
        pages.pages |= {f"/{page.name}": page for page in own_pages}
        stack.enter_context(showing("chromium", f"{pages.url}/all.html"))

        seen: list[Seen | None] = [None] * len(jobs)
        deadline_s = time.monotonic() + _TIME_LIMIT_S
        for _ in jobs:
            try:
                own = pages.seen.get(timeout=max(deadline_s - time.monotonic(), 0))
            except queue.Empty:
                break
            seen[own.pop("number")] = own
        return seen
