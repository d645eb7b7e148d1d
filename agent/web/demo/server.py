"""A loopback media server whose every response shares one link, paced by a trace."""

import mimetypes
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import numpy as np

from modem_bridge.traces import Trace
from offline_models.playback.link_summary import field_mask
from offline_models.simulation.links import Links, TraceBank
from offline_models.simulation.simulator import PAYLOAD_SHARE

_HERE = Path(__file__).parent
_PIECE_BYTES = 16_384


@dataclass
class Request:
    """Times are on the monotonic clock."""

    name: str
    start_s: float
    size_bytes: int
    end_s: float | None = None  # None while it runs, and if the player gave it up


class PacedLink:
    """The trace starts with the first request."""

    def __init__(self, trace: Trace, first_byte_s: float = 0.08) -> None:
        self.first_byte_s = first_byte_s
        self.started_s: float | None = None
        self._links = Links(TraceBank([trace]), np.zeros(1, np.int64), field_mask(())[None])
        self._free_at_s = 0.0
        self._lock = threading.Lock()

    def carry(self, size_bytes: int, ready_s: float) -> float:
        """Waits until bytes that were ready at `ready_s` have crossed, and returns that time."""
        with self._lock:
            self.started_s = self.started_s or ready_s
            start_s = np.array([[max(ready_s - self.started_s, self._free_at_s)]])
            size_mbit = np.array([[size_bytes * 8 / 1e6 / PAYLOAD_SHARE]])
            self._free_at_s = float(self._links.finish_s(start_s, size_mbit)[0, 0])
            end_s = self.started_s + self._free_at_s
        time.sleep(max(end_s - time.monotonic(), 0))
        return end_s


class MediaServer(ThreadingHTTPServer):
    """Serves on its own thread until `close`."""

    def __init__(self, video: Path, players: Mapping[str, Path], link: PacedLink) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.video, self.link = video, link
        self.requests: list[Request] = []
        self.cache_control = "no-store"
        self.pages = {
            "/": _HERE / "index.html",
            "/play.js": _HERE / "play.js",
            **{f"/players/{name}.js": script for name, script in players.items()},
            **{f"/adapters/{js.name}": js for js in (_HERE.parent / "adapters").glob("*.js")},
        }
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def handle_error(self, *_: object) -> None:
        """Players drop connections as a matter of course."""

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: MediaServer

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        is_media = path.startswith("/media/")
        file = self.server.video / Path(path).name if is_media else self.server.pages.get(path)
        if file is None or not file.is_file():
            self.send_error(404)
            return
        content = file.read_bytes()
        request, link = Request(file.name, time.monotonic(), len(content)), self.server.link
        if is_media:
            self.server.requests.append(request)
            time.sleep(link.first_byte_s)
        self.send_response(200)
        self.send_header("Content-Type", mimetypes.guess_type(file)[0] or "video/mp4")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", self.server.cache_control)
        self.end_headers()
        if not is_media:
            self.wfile.write(content)
            return
        # A small piece goes first, since players take the first byte's time from the body.
        ready_s, starts = time.monotonic(), [0, *range(512, len(content), _PIECE_BYTES)]
        for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
            ready_s = link.carry(end - start, ready_s)
            self.wfile.write(content[start:end])
        request.end_s = time.monotonic()

    def log_message(self, *_: Any) -> None:
        """`requests` is the log."""
