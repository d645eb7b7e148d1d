"""linkwise cell run | traces"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options, output
from modem_bridge.errors import InputError

if TYPE_CHECKING:
    from offline_models.cell.content import Programme
    from offline_models.cell.scenario import CellScenario

app = typer.Typer(no_args_is_help=True, help="Many viewers on one simulated radio network.")

Scenario = Annotated[
    str,
    typer.Option(help="single (1 cell, 4 users) or multi (4 cells, 3 users each, 3x2 antennas)."),
]
Scheduler = Annotated[str, typer.Option(help="qddra or wmmse.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", help="Change the scenario, as in power_w=2. Repeatable."),
]
Videos = Annotated[
    list[Path] | None,
    typer.Option("--video", help="A folder with size/ and vmaf/. Repeatable; else synthetic ones."),
]
SegmentS = Annotated[float, typer.Option(help="The length of a --video's segments.")]
Drops = Annotated[int, typer.Option(min=1, max=100, help="Independent placements of the users.")]

_SYNTHETIC_VIDEOS = 3
_MAX_VALUES = 2 * 10**7  # in all traces, or all users' slots, together


def _scenario(name: str, changes: list[str] | None) -> "CellScenario":
    from pydantic import ValidationError

    from offline_models.card import describe_invalid
    from offline_models.cell.scenario import SCENARIOS, CellScenario

    if name not in SCENARIOS:
        raise InputError(f"--scenario: got {name!r}; choose from {', '.join(SCENARIOS)}")
    changed = dict(change.partition("=")[::2] for change in changes or [])
    try:
        return CellScenario.model_validate(SCENARIOS[name].model_dump() | changed)
    except ValidationError as error:
        raise InputError(f"--set: {describe_invalid(error)}; see docs/cell.md") from error


def _programme(
    scenario: "CellScenario", folders: list[Path] | None, segment_s: float, segments: int
) -> "Programme":
    from offline_models.cell import content
    from offline_models.playback.video import read_video

    videos = [read_video(folder, with_quality=True) for folder in folders or []]
    for folder, video in zip(folders or [], videos, strict=True):
        if video.ladder is None:
            raise InputError(f"--video: {folder} needs its files named as in NAME_300k")
    if not videos:  # as in the paper: one video in a lone cell, and three in each of several
        videos = content.synthetic_videos(_SYNTHETIC_VIDEOS if scenario.cells > 1 else 1, segments)
        segment_s = content.SYNTHETIC_SEGMENT_S
    streams = [content.cell_stream(video, segment_s, segments) for video in videos]
    return content.Programme(streams, scenario.users)


def _check_size(count: float, remedy: str) -> None:
    if count > _MAX_VALUES:
        raise InputError(f"the run would hold over {_MAX_VALUES:,} values; lower {remedy}")


@app.command()
def run(
    scenario: Scenario = "single",
    scheduler: Scheduler = "qddra",
    policy: Annotated[
        str, typer.Option(help="ea3c, bb, rate, bola, mpc, robust-mpc or a model folder.")
    ] = "ea3c",
    videos: Videos = None,
    segment_s: SegmentS = 4.0,
    segments: Annotated[int, typer.Option(min=2, max=10_000, help="Per video.")] = 48,
    drops: Drops = 1,
    change: Changes = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Play every user's video together, and report their QoE and its unfairness."""
    from agent.plots import check_plot_path, plot_cell
    from offline_models.cell.viewing import play_cell
    from offline_models.policies.catalog import load_policy

    check_plot_path(plot)
    cell, loaded = _scenario(scenario, change), load_policy(policy)
    programme = _programme(cell, videos, segment_s, segments)
    slots = segments * programme.streams[0].segment_s / cell.slot_s
    _check_size(drops * cell.users * slots, "--drops or --segments")
    with output.progress("Playing") as show:
        result = play_cell(cell, scheduler, loaded, programme, drops, seed, lambda s: show(s, ""))
    means, unfairness = result.scores.means(), float(result.unfairness.mean())
    users = [
        {"drop": drop, "user": user, "cell": user // cell.users_per_cell}
        | {
            name: float(values[drop, user])
            for name, values in vars(result.scores).items()
            if name not in ("abandoned", "wasted_share")
        }
        for drop in range(drops)
        for user in range(cell.users)
    ]
    if as_json:
        output.print_json({**means, "unfairness": unfairness, "synthetic": True, "users": users})
    else:
        print(
            f"The radio network is simulated{'' if videos else ', and the videos are synthetic'}.\n"
        )
        titles = ["drop", "user", "cell", "QoE", "QoE sum", "Mbit/s", "stall s", "switches"]
        output.print_table([titles, *([f"{v:.4g}" for v in user.values()] for user in users)])
        print(f"\nMean QoE {means['qoe_mean']:.2f}; unfairness {unfairness:.4f} (0 is equal)")
    if plot:
        plot_cell(result.scores, f"{policy} under {scheduler}, simulated", plot)


@app.command()
def traces(
    out: Annotated[Path, typer.Option(help="The folder to write into.")],
    scenario: Scenario = "single",
    scheduler: Scheduler = "qddra",
    duration_s: Annotated[float, typer.Option(help="Of each trace.")] = 300,
    period_s: Annotated[float, typer.Option(help="Of each row; one slot at least.")] = 0.2,
    videos: Videos = None,
    segment_s: SegmentS = 4.0,
    drops: Drops = 1,
    change: Changes = None,
    seed: options.Seed = 0,
) -> None:
    """Write each user's rate, PRB, MCS and SINR under full load, as synthetic traces."""
    from modem_bridge.durable import write_atomically
    from modem_bridge.traces.recording import format_trace
    from offline_models.cell.traces import cell_traces
    from offline_models.playback.ladder import check_range

    cell = _scenario(scenario, change)
    check_range("--duration-s", duration_s, 1, 86_400)
    period_s = max(check_range("--period-s", period_s, 0, duration_s / 2), cell.slot_s)
    _check_size(drops * cell.users * duration_s / period_s, "--drops or --duration-s")
    programme = _programme(cell, videos, segment_s, segments=300)
    out.mkdir(parents=True, exist_ok=True)
    if taken := next(out.glob(f"{scheduler}-seed{seed}-*.csv"), None):
        raise InputError(f"--out: {taken} exists; choose another folder or --seed")
    with output.progress("Simulating") as show:
        made = cell_traces(
            cell, scheduler, programme, drops, seed, duration_s, period_s, lambda s: show(s, "")
        )
    for trace in made:
        write_atomically(out / f"{trace.name}.csv", format_trace(trace).encode())
    unserved = drops * cell.users - len(made)
    print(f"Wrote {len(made)} synthetic traces to {out}.")
    if unserved:
        print(f"{unserved} users were hardly ever served, and have none.")
