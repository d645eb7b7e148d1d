"""Starting a player on the proxy's address."""

import asyncio
import os
import re
import shutil
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property

from agent.proxy.manifest import Stream
from agent.proxy.mpv import QUIT_SILENTLY, MpvPlayhead
from agent.proxy.playhead import Playhead
from agent.proxy.playlists import (
    MASTER,
    MASTER_WITHOUT_SUBTITLES,
    language_tag,
    plain,
    subtitles_name,
)
from modem_bridge.errors import InputError

_PACKAGES = {"mpv": "mpv", "vlc": "vlc", "ffplay": "ffmpeg"}
_QUIT_S = 3.0
_OPTIONS = {
    "mpv": (
        "--quiet",
        "--title=Linkwise",
        "--network-timeout=0",
        # The proxy holds the buffer. mpv cannot seek while it waits for a segment, so it should
        # seldom read that far; and a cache of its own would join one rung's frames to another's.
        "--cache=yes",
        "--cache-secs=2",
        "--demuxer-seekable-cache=no",
        "--demuxer-lavf-o-append=http_multiple=0",
        "--demuxer-lavf-o-append=live_start_index=0",
        "--demuxer-lavf-o-append=extension_picky=0",  # lets it read IVF; all content is our own
        "--rebase-start-time=yes",
    ),
    "vlc": ("--play-and-exit", "--meta-title=Linkwise"),
    "ffplay": (
        *("-hide_banner", "-loglevel", "error", "-autoexit", "-window_title", "Linkwise"),
        *("-http_multiple", "0", "-live_start_index", "0"),
    ),
}


@dataclass(frozen=True)
class Player:
    name: str
    arguments: Sequence[str] = ()
    keep_stdout_clear: bool = False

    def __post_init__(self) -> None:
        if self.name not in _PACKAGES:
            raise InputError(f"--player: got {self.name!r}; choose from {', '.join(_PACKAGES)}")
        if shutil.which(self.name) is None:
            raise InputError(
                f"--player: {self.name} is not installed (Debian: apt install "
                f"{_PACKAGES[self.name]}); choose another, or use `linkwise proxy`"
            )

    @cached_property
    def needs_ivf(self) -> bool:
        """FFmpeg 5 cannot seek in a playlist of fragmented MP4, and FFmpeg 8 cannot in IVF."""
        if self.name != "mpv":
            return False
        about = subprocess.run([self.name, "--version"], capture_output=True, check=False).stdout
        return bool(re.search(rb"libavformat +5\d\.", about))

    def new_playhead(self, buffer_target_s: float) -> Playhead:
        return (MpvPlayhead if self.name == "mpv" else Playhead)(buffer_target_s)

    async def run(self, door_url: str, stream: Stream, playhead: Playhead) -> int:
        """Returns its exit status. If this is cancelled, the player is stopped."""
        options, master, inherited = list(_OPTIONS[self.name]), MASTER, []
        requests_to_quit: list[Callable[[], object]] = []
        with ExitStack() as stack:
            if isinstance(playhead, MpvPlayhead):
                # An inherited socket has no name, so no other program can reach it.
                ours, its = map(stack.enter_context, socket.socketpair())
                options.append(f"--input-ipc-client=fd://{its.fileno()}")
                inherited, on_load = [its.fileno()], []
                if not stream.live:
                    master, on_load = MASTER_WITHOUT_SUBTITLES, _add_subtitles(door_url, stream)
                stack.callback(asyncio.create_task(playhead.follow(ours.dup(), on_load)).cancel)
                requests_to_quit.append(lambda: ours.sendall(QUIT_SILENTLY))
            process = await asyncio.create_subprocess_exec(
                self.name,
                *options,
                *self.arguments,
                f"{door_url}/{master}",
                stdout=sys.stderr if self.keep_stdout_clear else None,
                pass_fds=inherited,
                env=_without_proxies(),
            )
            try:
                return await process.wait()
            finally:
                await _stop(process, [*requests_to_quit, process.terminate, process.kill])


def _without_proxies() -> dict[str, str]:
    """A player would send even a loopback address, secret and all, to the user's HTTP proxy."""
    return {name: value for name, value in os.environ.items() if name.lower() != "http_proxy"}


def _add_subtitles(door_url: str, stream: Stream) -> list[list[str]]:
    """Before FFmpeg 7.1, mpv cannot read subtitles from HLS. These load when they are chosen."""
    commands = []
    for index, track in enumerate(stream.subtitles):
        url = f"{door_url}/{subtitles_name(index)}.vtt"
        delayed = f"edl://!no_clip;!delay_open,media_type=sub,codec=webvtt;%{len(url)}%{url}"
        flag = "select" if track.default else "auto"
        commands.append(["sub-add", delayed, flag, plain(track.name), language_tag(track)])
    return commands


async def _stop(process: asyncio.subprocess.Process, ways: Sequence[Callable[[], object]]) -> None:
    """Tries each way in turn, the gentlest first, until the process has gone."""
    for way in ways:
        if process.returncode is None:
            with suppress(OSError):  # which includes a timeout, and a process that has just ended
                way()
                await asyncio.wait_for(process.wait(), _QUIT_S)
