"""Plots. matplotlib is an extra, so it is imported only when one is asked for."""

import atexit
import importlib.util
import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces import Trace
from modem_bridge.traces.trace import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from agent.replay import Replay
    from offline_models.simulation.episodes import Scores

_ENDINGS = (".png", ".svg", ".pdf")


def check_plot_path(path: Path | None) -> None:
    """Call before the work, so that a long run does not end in this error."""
    if path is None:
        return
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(
            '--plot: matplotlib is not installed; install Linkwise with its "plot" extra'
        )
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"--plot: {path} must end in {', '.join(_ENDINGS)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot: the folder {path.parent} does not exist; create it first")
    _keep_matplotlib_out_of_home()


def _keep_matplotlib_out_of_home() -> None:
    """On import it writes a list of fonts under the home folder. We use only the font it ships."""
    if "matplotlib" not in sys.modules and "MPLCONFIGDIR" not in os.environ:
        scratch = tempfile.TemporaryDirectory(prefix="linkwise-")
        atexit.register(scratch.cleanup)
        os.environ.update(MPLCONFIGDIR=scratch.name, MPL_IGNORE_SYSTEM_FONTS="1")


def stacked_panels(title: str, count: int) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.5 + 2 * count), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels: list[Axes] = figure.subplots(count, sharex=True, squeeze=False)[:, 0].tolist()
    for panel in panels:
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def plot_timeline(replay: "Replay", path: Path) -> None:
    trace, timeline = replay.trace, replay.timeline
    title = "Replay of a synthetic trace" if trace.synthetic else "Replay"
    figure, (rates, buffer, gain) = stacked_panels(title, 3)
    minutes = np.array(timeline.time_s) / 60
    rates.plot(np.cumsum(trace.period_s) / 60, trace.rate_mbps, color="0.75", lw=0.6, label="link")
    rates.step(minutes, timeline.bitrate_mbps, where="post", lw=1, label="chosen rung")
    if timeline.rescues:
        at_s, _, from_mbps, *_ = np.array(timeline.rescues).T
        rates.plot(at_s / 60, from_mbps, "x", color="tab:red", ms=5, label="given up")
    rates.set_ylabel("Mbit/s")
    buffer.plot(minutes, timeline.buffer_s, lw=0.8)
    buffer.set_ylabel("buffer, s")
    ends_min = np.array([*replay.video_starts_s, replay.viewing_s]) / 60
    gain.plot(
        ends_min, np.cumsum([0, *(replay.served.qoe_sum - replay.offline.qoe_sum)]), marker="."
    )
    gain.set(ylabel="lived QoE over offline", xlabel="minutes")
    # A video's first decision is made by no model, and should not cut the band.
    tuned = np.array(timeline.tuned) | np.append(timeline.tuned[1:], False)
    for panel in (rates, buffer, gain):
        panel.fill_between(
            minutes, 0, 1, where=tuned.tolist(), transform=panel.get_xaxis_transform(),
            color="tab:green", alpha=0.12, lw=0, label="tuned policy serves",
        )  # fmt: skip
    rates.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False)
    figure.savefig(path, dpi=120)


def plot_distributions(qoe_by_policy: Mapping[str, Floats], path: Path) -> None:
    figure, (panel,) = stacked_panels("QoE over traces", 1)
    figure.set_size_inches(8, 5)
    lines = [panel.ecdf(qoe) for qoe in qoe_by_policy.values()]
    panel.set(xlabel="mean QoE per segment", ylabel="share of traces at or below")
    for label in panel.legend(lines, list(qoe_by_policy), frameon=False).get_texts():
        label.set_parse_math(False)
    figure.savefig(path, dpi=120)


def plot_cell(scores: "Scores", title: str, path: Path) -> None:
    """Scores are [drop, user]. Bars are means over the drops, and dots are single drops."""
    series = {"QoE": scores.qoe_mean, "Mbit/s": scores.bitrate_mbps, "stall, s": scores.stall_s}
    figure, panels = stacked_panels(title, len(series))
    for panel, (name, values) in zip(panels, series.items(), strict=True):
        users = np.arange(values.shape[1])
        panel.bar(users, values.mean(axis=0), alpha=0.5)
        panel.plot(users, values.T, ".", color="tab:blue")
        panel.set(ylabel=name, xticks=users)
    panels[-1].set_xlabel("user")
    figure.savefig(path, dpi=120)


def plot_trace(trace: Trace, path: Path) -> None:
    series = {"throughput_mbps": trace.rate_mbps, **trace.link}
    figure, panels = stacked_panels(Path(trace.name).name, len(series))
    for panel, (name, values) in zip(panels, series.items(), strict=True):
        panel.step(np.cumsum(trace.period_s), values, where="pre", lw=0.9)
        panel.set_ylabel(name)
    panels[-1].set_xlabel("seconds")
    figure.savefig(path, dpi=120)
