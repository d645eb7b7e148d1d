"""A user who moves from a strong site to a weak one and back, through the real daemon."""

from tempfile import TemporaryDirectory

import numpy as np

from agent.replay import run_replay
from agent.settings import load_settings
from agent.state_dir import STORE_FILE
from agent.store import open_for_reading
from benchmarks.datasets import WIDE_LADDER, link_traces
from benchmarks.report import model_parser, print_table
from modem_bridge.traces import join_traces
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream

_STAY_S = 2100


def main() -> None:
    options = model_parser(__doc__).parse_args()
    sites = sorted(link_traces("icellspeed", options.part), key=lambda site: site.mean_mbps)
    weak, strong = sites[0], sites[-1]
    stays = [strong.cut(0, _STAY_S), weak.cut(0, _STAY_S), strong.cut(_STAY_S, 2 * _STAY_S)]
    with TemporaryDirectory() as folder:
        settings = load_settings(None, {"state_dir": folder, "model": options.model})
        stream = Stream(WIDE_LADDER, buffer_target_s=18)
        result = run_replay(join_traces(stays), stream, LINK_FIELDS, settings)
        with open_for_reading(settings.state_dir / STORE_FILE) as store:
            events = store.execute("SELECT kind, stage FROM events").fetchall()
    minutes = [(kind, result.timeline.time_s[stage - 1] / 60) for kind, stage in events]
    stay_of_video = np.array(result.video_starts_s) // _STAY_S
    print_table(
        ["Stay", "Offline", "Served", "Events, at minute"],
        (
            [
                stay.name.partition("@")[0],
                *(
                    f"{s.qoe_mean[stay_of_video == index].mean():.2f}"
                    for s in (result.offline, result.served)
                ),
                ", ".join(
                    f"{kind} {at:.0f}" for kind, at in minutes if at * 60 // _STAY_S == index
                ),
            ]
            for index, stay in enumerate(stays)
        ),
    )


if __name__ == "__main__":
    main()
