"""Options that several commands share."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from modem_bridge.errors import InputError

if TYPE_CHECKING:
    from offline_models.playback.stream import Stream

Traces = Annotated[
    list[Path], typer.Argument(metavar="TRACE...", help="Files, or folders of them.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Plot = Annotated[Path | None, typer.Option(help="Write a plot to this .png, .svg or .pdf file.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1)]
Link = Annotated[
    str,
    typer.Option(
        help="What policies see: recorded, none, counter, all, or link fields with commas."
    ),
]

Columns = Annotated[
    str | None,
    typer.Option(help="For any other CSV: time=COLUMN[:UNIT],rate=COLUMN[:UNIT],mcs=COLUMN,..."),
]
Sources = Annotated[
    list[str] | None,
    typer.Option(
        "--source",
        metavar="SPEC",
        help="auto, counter, diag:PORT_OR_FILE, at:PORT, at-csi:PORT, mmcli, qmicli, srsue:FILE, "
        "android, iw, replay:TRACE or none. Repeatable.  [default: auto]",
    ),
]

Config = Annotated[Path | None, typer.Option(help="A TOML settings file.")]
StateDir = Annotated[
    Path | None, typer.Option(help="Where the store and the tuned state are kept.")
]
Address = Annotated[
    str | None, typer.Option(help="The daemon's address, if not that of --state-dir.")
]
Model = Annotated[
    str | None, typer.Option(help="A shipped model or a model folder.  [default: ea3c]")
]
TuningMode = Annotated[
    str | None, typer.Option("--tuning", help="otpv, otp or off.  [default: otpv]")
]
CpuBudget = Annotated[
    float | None, typer.Option(help="The tuner's share of one core.  [default: 0.05]")
]
SwitchStage = Annotated[
    int | None, typer.Option(help="Fix the stage q'; by default the gate decides.")
]

LadderKbps = Annotated[
    str | None, typer.Option(help="Bitrates with commas.  [default: 300,750,1200,1850,2850,4300]")
]
VideoDir = Annotated[
    Path | None,
    typer.Option(
        "--video", help="Segment sizes, as a folder or Sabre's JSON; else bitrate x length."
    ),
]
SegmentS = Annotated[
    float | None, typer.Option(help="The length of a segment.  [default: the --video's, or 4]")
]
Segments = Annotated[int | None, typer.Option(help="Segments per video.  [default: 48]")]
BufferS = Annotated[float, typer.Option(help="The player's buffer target.")]
QoeName = Annotated[
    str, typer.Option("--qoe", help="linear, log, hd, vr, or quality (the --video's).")
]
StallWeight = Annotated[float | None, typer.Option(help="Utility lost per second of stall.")]
SwitchWeight = Annotated[float, typer.Option(help="Utility lost per unit of change.")]

_DEFAULT_SEGMENT_S = 4.0
_DEFAULT_SEGMENTS, _MAX_SIMULATED_SEGMENTS = 48, 10_000


def agent_flags(
    state_dir: Path | None,
    model: str | None,
    mode: str | None,
    cpu_budget: float | None,
    switch_stage: int | None,
) -> dict[str, object]:
    return {
        "state_dir": state_dir,
        "model": model,
        "tuning.mode": mode,
        "tuning.cpu_budget": cpu_budget,
        "tuning.switch_stage": switch_stage,
    }


def with_stream_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the STREAM options in place of its `stream` parameter."""
    stream_options = inspect.signature(_build_stream).parameters
    parameters = [
        option.replace(kind=option.KEYWORD_ONLY)
        for own in inspect.signature(command).parameters.values()
        for option in (stream_options.values() if own.name == "stream" else [own])
    ]

    def run(**given: Any) -> None:
        command(stream=_build_stream(**{name: given.pop(name) for name in stream_options}), **given)

    run.__doc__ = command.__doc__
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _build_stream(
    ladder_kbps: LadderKbps = None,
    video_dir: VideoDir = None,
    segment_s: SegmentS = None,
    segments: Segments = None,
    buffer_s: BufferS = 60.0,
    qoe: QoeName = "linear",
    stall_weight: StallWeight = None,
    switch_weight: SwitchWeight = 1.0,
) -> "Stream":
    from offline_models.playback.ladder import PENSIEVE_LADDER, Ladder, check_range
    from offline_models.playback.qoe import Qoe, QoePreset
    from offline_models.playback.stream import BUFFER_RANGE_S, Stream
    from offline_models.playback.video import read_video

    video = read_video(video_dir, with_quality=qoe == "quality") if video_dir else None
    ladder = video.ladder if video and video.ladder else PENSIEVE_LADDER
    if ladder_kbps is not None:
        try:
            bitrates_kbps = [float(bitrate) for bitrate in ladder_kbps.split(",")]
        except ValueError:
            raise InputError(
                f"--ladder-kbps: got {ladder_kbps!r}; give numbers, as in 300,750,1200"
            ) from None
        ladder = Ladder(bitrates_kbps)
    if segment_s is None:
        segment_s = (video and video.segment_s) or _DEFAULT_SEGMENT_S
    if segments is None:
        segments = min(_DEFAULT_SEGMENTS, len(video.sizes_bytes)) if video else _DEFAULT_SEGMENTS
    check_range("--segments", segments, 2, _MAX_SIMULATED_SEGMENTS)  # the first is not scored
    check_range("--buffer-s", buffer_s, *BUFFER_RANGE_S)
    weights = Qoe(cast(QoePreset, qoe), stall_weight, switch_weight)
    sizes_bytes, quality = (video.sizes_bytes, video.quality) if video else (None, None)
    return Stream(ladder, segment_s, segments, buffer_s, weights, sizes_bytes, quality=quality)


def link_fields(choice: str) -> Collection[str] | None:
    """None stands for what each trace recorded."""
    from modem_bridge.sample import COUNTER_FIELD
    from offline_models.playback.link_summary import LINK_FIELDS

    if choice == "recorded":
        return None
    groups = {"none": (), "counter": (COUNTER_FIELD,), "all": LINK_FIELDS}
    fields = [field for name in choice.split(",") for field in groups.get(name, (name,))]
    if unknown := set(fields) - set(LINK_FIELDS):
        choices = ", ".join(["recorded", *groups, *LINK_FIELDS])
        raise InputError(f"--link: got {min(unknown)!r}; choose from {choices}")
    return fields
