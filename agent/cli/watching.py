"""Running a playback from a terminal: its daemon, its live line, and Ctrl-C."""

import asyncio
import logging
import shutil
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, aclosing, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from agent.proxy.opening import Opening, Request

if TYPE_CHECKING:
    from agent.proxy.playback import Playback, Status, Summary

_LINE_EVERY_S, _LOGGED_LINE_EVERY_S = 0.5, 10.0
_CLEAR_LINE = "\r\x1b[K"


def process_start_s() -> float:
    """On the monotonic clock. The viewer's wait includes Python's own start."""
    return time.monotonic() - time.process_time()


def watch(
    request: Request,
    state_dir: Path | None,
    config: Path | None,
    ready: Callable[[str], None] = lambda _: None,
) -> "Summary":
    return asyncio.run(_watch(request, state_dir, config, ready))


async def _watch(
    request: Request, state_dir: Path | None, config: Path | None, ready: Callable[[str], None]
) -> "Summary":
    with ExitStack() as stack:

        def prepare() -> "Playback":
            from agent.cli.own_daemon import DaemonAccess
            from agent.proxy.playback import Playback
            from agent.settings import load_settings, user_config

            settings = load_settings(config or user_config(), {"state_dir": state_dir})
            daemon = stack.enter_context(closing(DaemonAccess(settings.state_dir, config)))
            if not (opening.stream.done() and opening.stream.exception()):
                daemon.start_if_absent()
            if not request.player:  # nobody is waiting for a picture yet
                daemon.wait_until_started()
            return Playback(opening, daemon.connect, daemon.is_starting)

        async with aclosing(Opening(request)) as opening:
            playback = await asyncio.to_thread(prepare)
            await _until_signal(playback, ready)
    return playback.summary()


async def _until_signal(playback: "Playback", ready: Callable[[str], None]) -> None:
    running = asyncio.create_task(playback.run(ready))

    def stop() -> None:
        if not running.cancelling():  # a second signal would interrupt the clean-up
            running.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    showing = asyncio.create_task(_show_line(playback))
    try:
        with suppress(asyncio.CancelledError):
            await running
    finally:
        showing.cancel()


async def _show_line(playback: "Playback") -> None:
    if not sys.stderr.isatty():
        while True:
            await asyncio.sleep(_LOGGED_LINE_EVERY_S)
            if status := playback.status():
                print(_line(status), file=sys.stderr)

    def clear(_: object = None) -> bool:
        print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
        return True

    for handler in logging.getLogger().handlers:
        handler.addFilter(clear)  # a warning takes the line's place, and the line moves down
    try:
        while True:
            if status := playback.status():
                line = _line(status)[: shutil.get_terminal_size().columns - 1]
                print(f"{_CLEAR_LINE}{line}\r", end="", file=sys.stderr, flush=True)
            await asyncio.sleep(_LINE_EVERY_S)
    finally:
        with suppress(OSError):  # the terminal has closed
            clear()


def _line(status: "Status") -> str:
    rate = "unknown" if status.rate_mbps is None else f"{status.rate_mbps:.1f} Mbit/s"
    return f"{status.rung} | buffer {status.buffer_s:.0f} s | link {rate} | {status.policy}"
