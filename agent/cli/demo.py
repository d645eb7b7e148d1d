"""linkwise demo"""

import sys
import threading
import webbrowser
from typing import Annotated

import typer

from agent.cli import options
from agent.cli.play import require_libraries
from agent.cli.replay import replay_and_report
from agent.cli.stopping import set_on_signal

_DURATION_S = 1080
_FADE_EVERY_S = 50
_SWITCH_STAGE = 100  # on so rough a link, the gate needs longer than the demo lasts


def demo(
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
    browser: Annotated[
        bool, typer.Option("--browser", help="Play in a real browser, beside the dashboard.")
    ] = False,
    player: Annotated[
        str, typer.Option(help="mpv, vlc or ffplay. With --browser: dashjs, hlsjs or shaka.")
    ] = "dashjs",
    web_port: Annotated[int, typer.Option(help="With --browser; 0 is any free port.")] = 0,
) -> None:
    """Run the whole path on a synthetic cellular link. Needs no modem and no data."""
    if player in ("mpv", "vlc", "ffplay"):
        require_libraries()
        from agent.cli.player_demo import run_player_demo

        run_player_demo(player, seed, as_json)
        return
    if browser:
        _serve_browser_demo(player, seed, web_port)
        return

    from agent.settings import load_settings
    from modem_bridge.traces.synthetic import cellular_trace
    from offline_models.playback.ladder import Ladder
    from offline_models.playback.stream import Stream

    print(
        f"The link in this demo is synthetic (seed {seed}): {_DURATION_S // 60} minutes of "
        "LTE-like data,\nwith a deep fade about once a minute, a habit that the offline model "
        "does not know.\nThe daemon, gRPC and the tuner are real. To keep it short, the first "
        f"column\nserves from stage {_SWITCH_STAGE} without waiting for the gate.\n",
        file=sys.stderr if as_json else sys.stdout,
        flush=True,
    )
    trace = cellular_trace(seed, _DURATION_S, fade_every_s=_FADE_EVERY_S)
    stream = Stream(Ladder((1000, 2500, 5000, 8000, 16000, 40000)), buffer_target_s=18, rescue=True)
    settings = load_settings(None, {"tuning.seed": seed, "tuning.switch_stage": _SWITCH_STAGE})
    replay_and_report(trace, stream, None, settings, fresh=True, plot=plot, as_json=as_json)


def _serve_browser_demo(player: str, seed: int, web_port: int) -> None:
    stopping = set_on_signal()

    from agent.browser_demo import run_demo

    def ready(url: str) -> None:
        print(f"Open {url}\nPress Ctrl-C to stop.", flush=True)
        if sys.stdout.isatty():
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

    print("Making a video. It will be served through a synthetic cellular link.", flush=True)
    run_demo(player, seed, web_port, stopping, ready)
