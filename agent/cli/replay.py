"""linkwise replay"""

import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
        stream,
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
    if as_json:
        output.print_json(_fields(result))
    else:
        _print_summary(result)
    if plot:
        plot_timeline(result, plot)


def _fields(result: "Replay") -> dict[str, object]:
    return {
        "synthetic": result.trace.synthetic,
        "videos": len(result.video_starts_s),
        "decisions": len(result.timeline.time_s),
        "tuned_decisions": sum(result.timeline.tuned),
        "viewing_s": result.viewing_s,
        "served": result.served.means(),
        "offline": result.offline.means(),
        "switch_stage": result.switch_stage,
        "promotions": result.promotions,
        "rollbacks": result.rollbacks,
        "tuner_cpu_s": round(result.status.tuner.cpu_s, 2),
        "tuner_failures": result.status.tuner.failures,
    }


def _print_summary(result: "Replay") -> None:
    from offline_models.evaluation import bootstrap_interval

    videos, cpu_s = len(result.video_starts_s), result.status.tuner.cpu_s
    print(
        f"{result.viewing_s / 60:.0f} minutes of viewing, {videos} videos, "
        f"{len(result.timeline.time_s)} decisions\n"
    )
    rows = [["", "QoE", "Mbit/s", "stall s/video", "switches/video"]]
    for name, scores in (("served", result.served), ("offline", result.offline)):
        means = scores.means()
        rows.append(
            [
                name,
                *(
                    f"{means[key]:.3f}"
                    for key in ("qoe_mean", "bitrate_mbps", "stall_s", "switches")
                ),
            ]
        )
    output.print_table(rows)
    gain = bootstrap_interval(result.served.qoe_mean - result.offline.qoe_mean)
    interval = (
        f" (95% interval over videos: {gain.low:+.3f} to {gain.high:+.3f})" if videos > 1 else ""
    )
    print()
    output.print_pairs(
        [
            ("Gain", f"{gain.mean:+.3f} QoE per segment{interval}"),
            ("Switch stage", result.switch_stage or "never"),
            ("Promotions", f"{result.promotions}, with {result.rollbacks} rolled back"),
            ("Tuner CPU", f"{cpu_s:.1f} s, or {cpu_s / result.viewing_s:.1%} of one core"),
            ("At the end", result.status.networks[0].explanation),
        ]
    )
