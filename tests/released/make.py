"""Writes small files in today's formats, from synthetic data: python tests/released/make.py FOLDER

Run it once for each new format version. A folder that was released never changes.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support import LADDER_KBPS, SMALL, Rig, download, in_process, linkwise, randomised, save_model
from typer.main import get_command

from agent.cli.main import app
from agent.client import AbandonedDownload, LinkSample, messages
from agent.settings import Settings
from modem_bridge.traces.recording import format_trace
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.networks.actor_critic import Backbone
from offline_models.playback.features import FEATURES_VERSION

TUNING = {"tuning__mode": "otpv", "tuning__switch_stage": 12, "tuning__column_width": 4}


def watch(rig, can_abandon=False):
    """The same reports each time, with link data. Returns the replies."""
    playback, replies = rig.open(can_abandon=can_abandon), []
    for number in range(14):
        rig.now_s += 4
        rate_mbps = 2.5 + number % 3
        rig.client.push_link_samples(
            LinkSample(
                ended_ago_s=ago_s,
                period_s=0.5,
                network="cellular",
                receive_rate_mbps=rate_mbps + ago_s / 4,
                sinr_db=number,
            )
            for ago_s in (3, 2.5, 2, 1.5, 1, 0.5, 0)
        )
        report = download(list(LADDER_KBPS)[number % 2 + 3], rate_mbps)
        replies.append(playback.decide(report, buffer_s=4 + number))
        rig.daemon.tuning.tick(rig.now_s)
    return replies


def rescue(rig):
    """One decision at another speed, and a short segment that is fetched after a rescue."""
    playback, progress = rig.open(can_abandon=True), {"received_bytes": 375_000, "elapsed_s": 3}
    playback.decide(download("uhd", 20, first_byte_s=0.1), buffer_s=4, playback_rate=1.5)
    assert playback.check("uhd", **progress, first_byte_s=0.1, buffer_s=1).abandon
    rig.now_s += 6
    playback.close(
        download("low", download_s=3, first_byte_s=1, duration_s=3.5),
        abandoned=[AbandonedDownload(rung_id="uhd", **progress)],
    )


def flags(command=None, path="linkwise"):
    command = command or get_command(app)
    yield from (f"{path} {flag}" for option in command.params for flag in option.opts)
    for name, below in getattr(command, "commands", {}).items():
        yield from flags(below, f"{path} {name}")


def settings_keys():
    schema = Settings.model_json_schema()
    sections = {"Settings": schema, **schema["$defs"]}
    return [f"{name}.{key}" for name, own in sections.items() for key in own["properties"]]


def main(folder):
    shape = SMALL.model_copy(update={"input_version": FEATURES_VERSION})
    model, state = save_model(folder / "model", randomised(Backbone(shape))), folder / "state"
    settings = {"model": str(model), "tuning__cpu_budget": 1, **TUNING}
    with Rig(state, in_process, **settings) as rig:
        watch(rig, can_abandon=True)
        rig.daemon.tuning.set_paused(True)
        rescue(rig)
    with Rig(state, in_process, **settings) as rig:  # as the tests will, with nothing remembered
        watch(rig, can_abandon=True)
    (state / "lock").unlink()
    linkwise("trial", "export", "--state-dir", state, "--out", folder / "export.csv")
    for leftover in state.glob("store.sqlite-*"):
        leftover.unlink()
    (folder / "recording.csv").write_text(format_trace(cellular_trace(0, 20)))
    (folder / "contract.binpb").write_bytes(messages.DESCRIPTOR.serialized_pb)
    names = {"flags": sorted(flags()), "settings": settings_keys()}
    (folder / "names.json").write_text(json.dumps(names, indent=0) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
