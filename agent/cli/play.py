"""linkwise play and linkwise proxy"""

import json
import re
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options
from agent.cli.output import print_json, print_pairs
from modem_bridge.errors import InputError

if TYPE_CHECKING:
    from agent.proxy.playback import Summary

PLAYER_FAILED_STATUS = 1
_LIBRARIES = ("av", "cryptography", "defusedxml", "httpx", "m3u8")
_BUFFER_RANGE_S = (1, 3600)

Url = Annotated[str, typer.Argument(metavar="URL", help="An HLS or DASH manifest.")]
Headers = Annotated[
    list[str] | None,
    typer.Option("--header", metavar="K:V", help="Sent to the URL's own host only. Repeatable."),
]
MaxHeight = Annotated[int | None, typer.Option(min=1, help="Leave out taller rungs.")]
BufferS = Annotated[float, typer.Option(help="How much video to fetch ahead.")]


def play(
    url: Url,
    player_arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[-- PLAYER ARGS]", show_default=False)
    ] = None,
    player: Annotated[str, typer.Option(help="mpv, vlc or ffplay.")] = "mpv",
    header: Headers = None,
    max_height: MaxHeight = None,
    buffer_s: BufferS = 60.0,
    state_dir: options.StateDir = None,
    config: options.Config = None,
    as_json: options.Json = False,
) -> None:
    """Play an HLS or DASH stream in mpv, VLC or ffplay, with the bitrate adapting to the link."""
    headers = _checked(header, buffer_s)

    from agent.cli.watching import process_start_s, watch
    from agent.proxy.opening import Request
    from agent.proxy.players import Player

    chosen = Player(player, player_arguments or (), keep_stdout_clear=as_json)
    request = Request(
        url.strip(), headers, max_height, buffer_s, chosen, launched_at_s=process_start_s()
    )
    report(watch(request, state_dir, config), player, as_json)


def report(summary: "Summary", player: str, as_json: bool) -> None:
    if as_json:
        print_json(asdict(summary))
    else:
        print_pairs(_summary_pairs(summary))
    if summary.player_status:
        print(f"linkwise: {player} ended with status {summary.player_status}", file=sys.stderr)
        raise typer.Exit(PLAYER_FAILED_STATUS)


def proxy(
    url: Url,
    header: Headers = None,
    max_height: MaxHeight = None,
    buffer_s: BufferS = 60.0,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 is any free port.")] = 0,
    state_dir: options.StateDir = None,
    config: options.Config = None,
    as_json: options.Json = False,
) -> None:
    """Print a local address at which any player gets the stream, adapting, until Ctrl-C."""
    headers = _checked(header, buffer_s)

    from agent.cli.watching import watch
    from agent.proxy.opening import Request

    def ready(address: str) -> None:
        print(json.dumps({"url": address}) if as_json else address, flush=True)

    request = Request(url.strip(), headers, max_height, buffer_s, port=port)
    summary = watch(request, state_dir, config, ready)
    with redirect_stdout(sys.stderr):  # standard output holds the address alone
        print_pairs(_summary_pairs(summary))


def require_libraries() -> None:
    if missing := [name for name in _LIBRARIES if find_spec(name) is None]:
        raise InputError(
            f"playing needs {', '.join(missing)}; install the extra: pip install 'linkwise[play]'"
        )


def _checked(headers: list[str] | None, buffer_s: float) -> list[tuple[str, str]]:
    require_libraries()
    lowest_s, highest_s = _BUFFER_RANGE_S
    if not lowest_s <= buffer_s <= highest_s:
        raise InputError(
            f"--buffer-s: got {buffer_s:g}; give a number from {lowest_s} to {highest_s}"
        )
    pairs = []
    for place, header in enumerate(headers or (), 1):
        found = re.fullmatch(
            r"([\w!#$%&'*+.^`|~-]+) *:([^\0-\x08\n-\x1f]*)", header.strip(), re.ASCII
        )
        if not found:  # not echoed, since it may hold a secret
            raise InputError(f"--header: number {place} is not one line of the form 'Name: value'")
        pairs.append((found[1], found[2].strip()))
    return pairs


def _summary_pairs(summary: "Summary") -> list[tuple[str, object]]:
    decisions = ", ".join(f"{count} {policy}" for policy, count in summary.decisions.items())
    return [
        ("Segments", f"{summary.segments}" + f", and {summary.lost} lost" * bool(summary.lost)),
        ("Mean bitrate", f"{summary.bitrate_mbps:.2f} Mbit/s"),
        ("Start-up", "never began" if summary.startup_s is None else f"{summary.startup_s:.1f} s"),
        ("Stalled", f"{summary.stall_s:.1f} s"),
        ("Switches", summary.switches),
        ("Rescues", summary.abandoned),
        ("Decisions", decisions or "none"),
    ]
