"""The playhead as mpv reports it over its JSON IPC."""

import asyncio
import json
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from agent.proxy.playhead import Playhead

# On a signal, mpv reports every read that was cut short, which would bury the real cause.
QUIT_SILENTLY = b"no-osd set msg-level all=no\nquit\n"
_POLL_S = 0.25  # observing the position instead would send a message for every frame
_OBSERVED = ("pause", "paused-for-cache", "speed", "demuxer-start-time")
_POSITION_REQUEST = 1


class MpvPlayhead(Playhead):
    """Until mpv first speaks, it is the estimate from the clock."""

    def __init__(self, buffer_target_s: float) -> None:
        super().__init__(buffer_target_s)
        self._heard = self._starved = False
        self._seeking = True
        self._zero_s: float | None = None  # mpv counts from the first timestamp that it met

    async def follow(self, ipc: socket.socket, on_load: Sequence[Sequence[str]]) -> None:
        """Runs until mpv hangs up. The commands of `on_load` are sent once it has the stream."""
        reader, writer = await asyncio.open_connection(sock=ipc, limit=2**20)

        def send(*command: object, **fields: object) -> None:
            if not writer.is_closing():
                writer.write(json.dumps({"command": command, **fields}).encode() + b"\n")

        async def poll() -> None:
            with suppress(OSError):
                while True:
                    send("get_property", "time-pos", request_id=_POSITION_REQUEST)
                    await writer.drain()
                    await asyncio.sleep(_POLL_S)

        for name in _OBSERVED:
            send("observe_property", 0, name)
        polling = asyncio.create_task(poll())
        try:
            with suppress(OSError, ValueError):
                async for line in reader:
                    message = json.loads(line.decode(errors="replace"))
                    self.take(message)
                    if message.get("event") == "file-loaded":
                        for command in on_load:
                            send(*command)
        finally:
            self.take({"event": "end-file"})
            polling.cancel()
            writer.close()

    def take(self, message: dict[str, Any]) -> None:
        self._advance()
        self._heard = True
        event, value = message.get("event"), message.get("data")
        match message.get("name") or event or message.get("request_id"):
            case "pause":
                self.paused = bool(value)
            case "paused-for-cache":
                self._starved = bool(value)
            case "speed" if value:
                self.rate = value
            case "demuxer-start-time" if value is not None:
                self._zero_s = value
            case "seek" | "end-file":
                self._seeking = True
            case "playback-restart":
                self._seeking = False
                self.started_at_s = self.started_at_s or self._clock()
            case request if request == _POSITION_REQUEST:
                if value is not None and self._zero_s is not None:
                    self._position_s = self._zero_s + value

    def note_request(self) -> None:
        if not self._heard:
            super().note_request()

    def note_delivery(self, start_s: float, end_s: float) -> None:
        started_at_s = self.started_at_s
        super().note_delivery(start_s, end_s)
        if self._heard:
            self.started_at_s = started_at_s

    def _advance(self) -> None:
        if not self._heard:
            super()._advance()
            return
        passed_s, self._updated_at_s = self._clock() - self._updated_at_s, self._clock()
        if self.paused or self._seeking:
            return
        if self._starved:
            self.stall_s += passed_s
        else:
            self.watched_s += passed_s
            self._position_s += passed_s * self.rate
