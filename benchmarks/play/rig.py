"""A media server behind an emulated link, and a viewer who writes down what mpv shows."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from agent.web.demo.media import make_video, rung_height, video_arguments
from benchmarks.datasets import DATA_DIR
from modem_bridge.traces import Trace
from offline_models.playback.ladder import PENSIEVE_LADDER

LADDER_KBPS, SEGMENT_S = PENSIEVE_LADDER.bitrates_kbps, 4
LINKWISE = (sys.executable, "-P", "-m", "agent.cli.main")
HEADLESS = ("--no-config", "--load-scripts=no", "--vo=null", "--ao=null", "--really-quiet")
WIRE_DIR = DATA_DIR.parent / "wire"
_BASE_HEIGHT, _LOOK_EVERY_S, _ROUND_TRIP_MS = 36, 0.5, 80
_scratch = tempfile.TemporaryDirectory(prefix="linkwise-")


def new_folder() -> Path:
    return Path(tempfile.mkdtemp(dir=_scratch.name))


@cache
def padded_video(segments: int, frame_rate: int = 5) -> Path:
    """A tiny picture padded to each rung's bitrate, so that many players fit on one machine."""
    folder = new_folder()
    make_video(
        folder,
        video_arguments(LADDER_KBPS, SEGMENT_S, segments, frame_rate=frame_rate, audio=False),
    )
    return folder


def looped(folder: Path, times: int) -> Path:
    """The same video several times over, joined by discontinuities."""
    longer = new_folder()
    for file in folder.iterdir():
        if file.suffix != ".m3u8" or "#EXTINF" not in (text := file.read_text()):
            (longer / file.name).symlink_to(file)
            continue
        body = text[text.index("#EXTINF") : text.index("#EXT-X-ENDLIST")]
        (longer / file.name).write_text(
            text.replace(body, "#EXT-X-DISCONTINUITY\n".join([body] * times))
        )
    return longer


class _Handler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(OSError):  # a rescue hangs up
            super().handle()

    def log_message(self, *_: Any) -> None:
        pass


@contextmanager
def serving(folder: Path, host: str = "127.0.0.1") -> Iterator[str]:
    class Server(ThreadingHTTPServer):
        request_queue_size = 64

        def server_bind(self) -> None:  # without the look-up of its own name
            self.socket.bind(self.server_address)

    with Server((host, 0), partial(_Handler, directory=str(folder))) as server:
        with suppress(OSError):
            server.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://{host}:{server.socket.getsockname()[1]}"
        server.shutdown()


@cache
def _test_bed() -> tuple[Any, Path]:
    if not WIRE_DIR.is_dir():
        raise SystemExit(f"{WIRE_DIR} is missing; set LINKWISE_DATA (docs/results.md)")
    sys.path.append(str(WIRE_DIR))
    relay = new_folder() / "relay"
    subprocess.run(["gcc", "-O2", "-o", relay, WIRE_DIR / "relay.c"], check=True)
    return import_module("wire"), relay


def steps(*rates: tuple[float, float]) -> Trace:
    """A synthetic link, from pairs of seconds and Mbit/s."""
    period_s, rate_mbps = np.array(rates, dtype=float).T
    return Trace("steps", "synthetic", period_s, rate_mbps, synthetic=True)


@dataclass(frozen=True)
class Job:
    """`work` gets the server's address, and runs in the viewer's network namespace."""

    trace: Trace
    video: Path
    work: Callable[[str], Any]
    queue_bytes: int = 500_000


def run_jobs(jobs: Sequence[Job], apart_s: float = 1.0) -> list[Any]:
    """All at once, each on its own link. They start `apart_s` apart, as starting costs CPU."""
    wire, relay = _test_bed()

    def one(place: int, job: Job) -> Any:
        time.sleep(place * apart_s)
        trace = new_folder() / "trace"
        np.savetxt(trace, np.c_[[0, *job.trace.period_s.cumsum()], [0, *job.trace.rate_mbps]])
        with ExitStack() as stack:
            ends = [wire.new_host("eth0", wire.SERVER, wire.VIEWER)]
            url = stack.enter_context(serving(job.video, wire.SERVER))
            ends.append(wire.new_host("wwan0", wire.VIEWER, wire.SERVER))
            words = map(str, (relay, *ends, trace, _ROUND_TRIP_MS / 2, job.queue_bytes, 0, 0))
            stack.enter_context(subprocess.Popen([*words], stdin=subprocess.PIPE, pass_fds=ends))
            for end in ends:
                os.close(end)
            return job.work(url)

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(one, range(len(jobs)), jobs))


def play_command(
    url: str, settings: str, *options: str, state_dir: Path | None = None
) -> list[str]:
    """`linkwise play`, up to where mpv's arguments follow. `settings` is TOML."""
    folder = new_folder()
    (folder / "settings.toml").write_text(settings)
    places = [
        f"--config={folder / 'settings.toml'}",
        f"--state-dir={state_dir or folder / 'state'}",
    ]
    return [*LINKWISE, "play", url, *places, *options, "--json", "--"]


def untuned(model: str) -> str:
    return f'model = "{model}"\nsources = ["counter"]\n[tuning]\nmode = "off"\n'


@dataclass
class Watched:
    """From mpv's own IPC, the same way with and without Linkwise."""

    rungs: dict[int, int] = field(default_factory=dict)  # by segment
    startup_s: float = np.inf
    stall_s: float = 0.0
    summary: dict[str, Any] = field(default_factory=dict)  # what Linkwise printed

    @property
    def mbps(self) -> Any:
        return np.array([LADDER_KBPS[rung] / 1000 for rung in self.rungs.values()])

    @property
    def qoe(self) -> float:
        """Linear QoE for each segment that was shown, with the first unscored."""
        mbps, stall_weight = self.mbps, LADDER_KBPS[-1] / 1000
        total = mbps[1:].sum() - stall_weight * self.stall_s - np.abs(np.diff(mbps)).sum()
        return float(total / max(len(mbps) - 1, 1))


def watch(
    command: Sequence[str], limit_s: float, each_look: Callable[[int], bool | None] = bool
) -> Watched:
    """Until the end, `limit_s` after the first frame, or `each_look(pid)` gives False."""
    path, seen, began_s = new_folder() / "ipc", Watched(), time.monotonic()
    rung_of = {rung_height(rung, _BASE_HEIGHT): rung for rung in range(len(LADDER_KBPS))}
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    words = [*command, *HEADLESS, f"--input-ipc-server={path}"]
    with (
        subprocess.Popen(words, stdout=subprocess.PIPE, env=environment) as process,
        socket.socket(socket.AF_UNIX) as ipc,
    ):
        while ipc.connect_ex(str(path)) and process.poll() is None:
            time.sleep(0.02)
        with suppress(OSError, StopIteration), ipc.makefile() as lines:

            def get(name: str) -> Any:
                ipc.sendall(json.dumps({"command": ["get_property", name]}).encode() + b"\n")
                return next(one for one in map(json.loads, lines) if "error" in one).get("data")

            while get("core-idle") is not False and time.monotonic() - began_s < max(limit_s, 60):
                time.sleep(0.02)
            seen.startup_s = time.monotonic() - began_s
            while (passed_s := time.monotonic() - began_s - seen.startup_s) < limit_s:
                position_s, height = get("time-pos"), get("height")
                if position_s is not None and position_s % SEGMENT_S > 1 and height in rung_of:
                    seen.rungs.setdefault(int(position_s // SEGMENT_S), rung_of[height])
                if position_s is not None:
                    seen.stall_s = max(passed_s - position_s, 0)
                if each_look(process.pid) is False:
                    break
                time.sleep(_LOOK_EVERY_S)
            ipc.sendall(b"quit\n")
        seen.summary = json.loads(process.communicate()[0] or "{}")
    return seen
