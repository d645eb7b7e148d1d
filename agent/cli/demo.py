"""linkwise demo"""

import sys

from agent.cli import options
from agent.cli.replay import replay_and_report

_DURATION_S = 1560
_FADE_EVERY_S = 50


def demo(seed: options.Seed = 0, plot: options.Plot = None, as_json: options.Json = False) -> None:
    """Run the whole path on a synthetic cellular link. Needs no modem and no data."""
    from agent.settings import load_settings
    from modem_bridge.traces.synthetic import cellular_trace
    from offline_models.playback.ladder import Ladder
    from offline_models.playback.stream import Stream

    print(
        f"The link in this demo is synthetic (seed {seed}): {_DURATION_S // 60} minutes of "
        "LTE-like data,\nwith a deep fade about once a minute, a habit that the offline model "
        "does not know.\nThe daemon, gRPC and the tuner are real.\n",
        file=sys.stderr if as_json else sys.stdout,
        flush=True,
    )
    trace = cellular_trace(seed, _DURATION_S, fade_every_s=_FADE_EVERY_S)
    stream = Stream(Ladder((1000, 2500, 5000, 8000, 16000, 40000)), buffer_target_s=18)
    settings = load_settings(None, {"tuning.seed": seed})
    replay_and_report(trace, stream, None, settings, fresh=True, plot=plot, as_json=as_json)
