"""A loopback media server whose every response shares one link, paced by a trace."""

import mimetypes
import re
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import TCPServer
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
    first_byte: int = 0  # its place in the file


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


class MediaHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: "MediaServer"

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path.startswith("/media/"):
            self.send_media(path.removeprefix("/media/"))
        elif page := self.server.pages.get(path):
            content = page.read_bytes()
            self.send_head(200, page.name, {"Content-Length": len(content)})
            self.wfile.write(content)
        else:
            self.send_error(404)

    def read_media(self, name: str) -> bytes | None:
        file = self.server.video / Path(name).name
        return file.read_bytes() if file.is_file() else None

    def send_media(self, name: str) -> None:
        content, status, headers = self.read_media(name), 200, {}
        request = Request(name, time.monotonic(), 0)
        self.server.requests.append(request)
        if content is None:
            self.send_error(404)
            return
        if asked := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            first, last = int(asked[1]), min(int(asked[2] or len(content)), len(content) - 1)
            status, headers = 206, {"Content-Range": f"bytes {first}-{last}/{len(content)}"}
            content, request.first_byte = content[first : last + 1], first
        request.size_bytes = len(content)
        if self.server.link:
            time.sleep(self.server.link.first_byte_s)
        self.send_head(status, name, {**headers, "Content-Length": len(content)})
        self.write_paced(content)
        request.end_s = time.monotonic()

    def send_head(self, status: int, name: str, headers: Mapping[str, object]) -> None:
        self.send_response(status)
        usual = {
            "Content-Type": mimetypes.guess_type(name)[0] or "video/mp4",
            "Cache-Control": self.server.cache_control,
            "Access-Control-Allow-Origin": "*",
            "Timing-Allow-Origin": "*",
        }
        for header, value in {**usual, **headers}.items():
            self.send_header(header, str(value))
        self.end_headers()

    def write_paced(self, content: bytes) -> None:
        if not self.server.link:
            self.wfile.write(content)
            return
        # A small piece goes first, since players take the first byte's time from the body.
        ready_s, starts = time.monotonic(), [0, *range(512, len(content), _PIECE_BYTES)]
        for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
            ready_s = self.server.link.carry(end - start, ready_s)
            self.wfile.write(content[start:end])

    def log_message(self, *_: Any) -> None:
        """`requests` is the log."""


class MediaServer(ThreadingHTTPServer):
    """Serves on its own thread until `close`. With no `link`, the real network sets the pace."""

    handler = MediaHandler

    def __init__(
        self,
        video: Path,
        players: Mapping[str, Path],
        link: PacedLink | None,
        host: str = "127.0.0.1",
    ) -> None:
        super().__init__((host, 0), self.handler)
        self.url = f"http://{host}:{self.server_port}"
        self.video, self.link = video, link
        self.requests: list[Request] = []
        self.cache_control = "no-store"
        self.pages = {
            "/": _HERE / "index.html",
            **{f"/{js.name}": js for js in _HERE.glob("*.js")},
            **{f"/players/{name}.js": script for name, script in players.items()},
            **{f"/adapters/{js.name}": js for js in (_HERE.parent / "adapters").glob("*.js")},
        }
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def server_bind(self) -> None:
        """Without HTTPServer's look-up of the host's name, which would ask a DNS server."""
        TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def handle_error(self, *_: object) -> None:
        """Players drop connections as a matter of course."""

    def close(self) -> None:
        self.shutdown()
        self.server_close()
