"""A media server that tests can bend, and the proxy running on a thread in front of it."""

import asyncio
import queue
import re
import socket
import threading
import time
from contextlib import aclosing, asynccontextmanager, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import cycle
from types import SimpleNamespace

from agent.client import messages
from agent.proxy.opening import Opening, Request
from agent.proxy.playback import Playback


class Origin(ThreadingHTTPServer):
    """`files` maps paths to content, or to functions of the request that return it or a status."""

    def __init__(self, files=(), host="127.0.0.1", port=0):
        super().__init__((host, port), _Handler)
        self.files, self.requests = dict(files), []
        self.url = f"http://{host}:{self.server_port}"
        self.gate = lambda request: None  # may answer in place of the file
        self.bytes_per_s = lambda request: None
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.socket.close()

    def handle_error(self, *_):
        pass

    def asked(self, pattern):
        return [request.name for request in self.requests if re.search(pattern, request.name)]

    def edit(self, name, change):
        self.files[name] = change(self.files[name].decode()).encode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        name, _, query = self.path[1:].partition("?")
        request = SimpleNamespace(name=name, query=query, headers=self.headers, reply={})
        self.server.requests.append(request)
        found = self.server.gate(request) or self.server.files.get(name, 404)
        found = found(request) if callable(found) else found
        status, content = (found, b"") if isinstance(found, int) else (200, found)
        content = content.encode() if isinstance(content, str) else content
        asked = re.match(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if asked and status == 200 and request.reply.get("Accept-Ranges") != "none":
            first, size = int(asked[1]), len(content)
            status, content = 206, content[first : int(asked[2] or size) + 1]
            request.reply["Content-Range"] = f"bytes {first}-{first + len(content) - 1}/{size}"
        self.send_response(status)
        for header, value in {"Content-Length": len(content), **request.reply}.items():
            if value is not None:
                self.send_header(header, str(value))
        self.end_headers()
        self.close_connection = "Content-Length" in request.reply
        rate = self.server.bytes_per_s(request)
        step = max(int(rate / 20), 1) if rate else 2**30
        for at in range(0, len(content), step):
            time.sleep(len(content[at : at + step]) / rate if rate else 0)
            self.wfile.write(content[at : at + step])

    def log_message(self, *_):
        pass


def redirect(location, **headers):
    def answer(request):
        request.reply.update(Location=location, **headers)
        return 302

    return answer


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class ScriptedDaemon:
    """Names rungs from a script, so that every kind of switch happens. It keeps what it is told."""

    rescue = True

    def __init__(self, rungs=(0, 2, 1, 0, 1, 2, 0, 2), give_up=None):
        self._rungs, self._give_up = cycle(rungs), give_up
        self.reports, self.opened, self.closed = [], None, None

    def open(self, ladder_kbps, **fields):
        self.opened = SimpleNamespace(ladder_kbps=ladder_kbps, **fields)
        return self

    def decide(self, last_download, *, allowed_rung_ids, **fields):
        self.reports.append(SimpleNamespace(last_download=last_download, **fields))
        allowed, wanted = list(allowed_rung_ids), str(next(self._rungs))
        return messages.DecideResponse(
            rung_id=wanted if wanted in allowed else allowed[-1],
            policy=messages.POLICY_KIND_OFFLINE,
            check_after_s=0.2 if self._give_up else None,
        )

    def check(self, rung_id, **fields):
        abandon = self._give_up(rung_id, fields)
        return messages.CheckDownloadResponse(abandon=abandon, rung_id="0", check_after_s=0.1)

    def close(self, last_download=None, **fields):
        if fields:
            self.closed = SimpleNamespace(last_download=last_download, **fields)


@asynccontextmanager
async def new_playback(url, daemon, fields):
    """`daemon` is a stand-in for a client, or a function that connects one."""
    daemon = daemon or ScriptedDaemon()
    async with aclosing(Opening(Request(url, **fields))) as opening:
        yield Playback(opening, daemon if callable(daemon) else lambda: daemon, lambda: False)


def play(url, daemon=None, **fields):
    """To the end, or to the error."""

    async def run():
        async with asyncio.timeout(90), new_playback(url, daemon, fields) as playback:
            await playback.run()
        return playback.summary()

    return asyncio.run(run())


@contextmanager
def proxied(url, daemon=None, **fields):
    """Gives the playback, with the address as `url`. An error that ends it is raised at the end."""
    news, errors = queue.Queue(), []

    async def run():
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        try:
            async with new_playback(url, daemon, fields) as playback:
                await playback.run(lambda address: news.put((playback, address, loop, task)))
        except asyncio.CancelledError:
            pass
        except Exception as error:
            errors.append(error)
            news.put(None)

    thread = threading.Thread(target=asyncio.run, args=[run()], daemon=True)
    thread.start()
    if not (started := news.get(timeout=60)):
        raise errors[0]
    playback, playback.url, loop, task = started
    try:
        yield playback
    except Exception:
        thread.join(5)  # the proxy may be ending, with the cause
        raise
    finally:
        with suppress(RuntimeError):  # it has ended by itself
            loop.call_soon_threadsafe(task.cancel)
        thread.join(30)
        assert not thread.is_alive()
        if errors:
            raise errors[0]
