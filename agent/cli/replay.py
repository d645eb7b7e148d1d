"""linkwise replay"""

import shutil
import tempfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from agent.cli import options, output

if TYPE_CHECKING:
    from agent.replay import Replay
    from agent.settings import Settings
    from modem_bridge.traces import Trace
    from offline_models.playback.stream import Stream


@options.with_stream_options
def replay(
    traces: options.Traces,
    stream: "Stream",
    columns: options.Columns = None,
    link: options.Link = "recorded",
    config: options.Config = None,
    state_dir: Annotated[
        Path | None, typer.Option(help="Keep state here; else it starts fresh.")
    ] = None,
    model: options.Model = None,
    tuning: options.TuningMode = None,
    cpu_budget: options.CpuBudget = None,
    switch_stage: options.SwitchStage = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="[default: 0]")] = None,
    rescue: Annotated[
        Literal["on", "off"], typer.Option(help="Whether the player can give up a download.")
    ] = "on",
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Stream over recorded traces through the real daemon, and see what tuning gains."""
    from agent.settings import load_settings
    from modem_bridge.traces import join_traces, read_traces

    flags = options.agent_flags(state_dir, model, tuning, cpu_budget, switch_stage)
    settings = load_settings(config, {**flags, "tuning.seed": seed})
    trace = join_traces(read_traces(traces, columns))
    replay_and_report(
        trace,
        replace(stream, rescue=rescue == "on"),
        options.link_fields(link),
        settings,
        fresh=state_dir is None,
        plot=plot,
        as_json=as_json,
    )


def replay_and_report(
    trace: "Trace",
    stream: "Stream",
    link_fields: Collection[str] | None,
    settings: "Settings",
    *,
    fresh: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    from agent.plots import check_plot_path, plot_timeline
    from agent.replay import run_replay
    from agent.serving.decision import POLICY_NAMES
    from offline_models.simulation.episodes import recorded_fields

    check_plot_path(plot)
    with (
        tempfile.TemporaryDirectory(prefix="linkwise-") as scratch,
        output.progress("Replaying") as show,
    ):
        result = run_replay(
            trace,
            stream,
            recorded_fields(trace) if link_fields is None else link_fields,
            settings.model_copy(update={"state_dir": Path(scratch)}) if fresh else settings,
            lambda share, reply: show(
                share, f"stage {reply.stage}, {POLICY_NAMES[reply.policy]} policy"
            ),
        )
        column = result.serving_model
        if column and fresh and as_json:  # the rest of a fresh state is thrown away
            kept = Path(tempfile.mkdtemp(prefix="linkwise-column-"))
            column = shutil.copytree(column, kept, dirs_exist_ok=True)
    if as_json:
        output.print_json({**_fields(result), "serving_model": column and str(column)})
    else:
        _print_summary(result)
    if plot:
        plot_timeline(result, plot)


def _fields(result: "Replay") -> dict[str, object]:
    paired = result.paired
    gain, margin = float(paired.gains.mean()), paired.margin
    return {
        "synthetic": result.trace.synthetic,
        "videos": len(result.video_starts_s),
        "decisions": len(result.timeline.time_s),
        "tuned_decisions": sum(result.timeline.tuned),
        "viewing_s": result.viewing_s,
        "served": result.served.means(),
        "offline": result.offline.means(),
        "paired": {
            "starts": len(paired.starts_s),
            "gain_qoe": gain,
            "gain_interval": None if margin is None else [gain - margin, gain + margin],
            "served": paired.served.means(),
            "offline": paired.offline.means(),
        },
        "abandoned": float(result.served.abandoned.mean()),
        "wasted_share": float(result.served.wasted_share.mean()),
        "switch_stage": result.switch_stage,
        "promotions": result.promotions,
        "rollbacks": result.rollbacks,
        "tuner_cpu_s": round(result.status.tuner.cpu_s, 2),
        "tuner_failures": result.status.tuner.failures,
    }


def _print_summary(result: "Replay") -> None:
    videos, cpu_s = len(result.video_starts_s), result.status.tuner.cpu_s
    print(
        f"{result.viewing_s / 60:.0f} minutes of viewing, {videos} videos, "
        f"{len(result.timeline.time_s)} decisions\n"
    )
    paired, keys = result.paired, ("qoe_mean", "bitrate_mbps", "stall_s", "switches")
    scores = {
        "paired, served": paired.served,
        "paired, offline": paired.offline,
        "lived, served": result.served,
        "lived, offline": result.offline,
    }
    output.print_table(
        [
            ["", "QoE", "Mbit/s", "stall s/video", "switches/video"],
            *([name, *(f"{own.means()[key]:.3f}" for key in keys)] for name, own in scores.items()),
        ]
    )
    gain, margin = paired.gains.mean(), paired.margin
    interval = "too short a trace for an interval"
    if margin is not None:
        interval = f"95% interval {gain - margin:+.3f} to {gain + margin:+.3f}"
    lived = (result.served.qoe_mean - result.offline.qoe_mean).mean()
    print()
    output.print_pairs(
        [
            ("Gain", f"{gain:+.3f} QoE per segment ({interval}), from {len(paired.gains)} starts"),
            ("Lived", f"{lived:+.3f} in this one life, which is partly luck"),
            *_rescue_lines(result),
            ("Switch stage", result.switch_stage or "never"),
            ("Promotions", f"{result.promotions}, with {result.rollbacks} rolled back"),
            ("Tuner CPU", f"{cpu_s:.1f} s, or {cpu_s / result.viewing_s:.1%} of one core"),
            ("At the end", result.status.networks[0].explanation),
            ("", result.status.networks[0].bought),
        ]
    )


def _rescue_lines(result: "Replay") -> list[tuple[str, str]]:
    rescues, wasted_share = result.timeline.rescues, result.served.wasted_share.mean()
    if not rescues:
        return [("Rescues", "none was needed" if result.stream.rescue else "off")]
    shown = min(rescues, key=lambda rescue: (rescue.stall_s, rescue.to_mbps - rescue.from_mbps))
    minutes, seconds = divmod(round(shown.time_s), 60)
    outcome = f"a stall of {shown.stall_s:.1f} s" if shown.stall_s else "no stall"
    return [
        ("Rescues", f"{len(rescues)}, which wasted {wasted_share:.1%} of the bytes"),
        (
            "",
            f"At {minutes}:{seconds:02}, a {shown.from_mbps:g} Mbit/s segment was given up after "
            f"{shown.after_s:.1f} s. It came at {shown.to_mbps:g} Mbit/s, with {outcome}.",
        ),
    ]
