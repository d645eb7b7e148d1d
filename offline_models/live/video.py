"""A live video, frame by frame: when each reaches the CDN, and its size on every rung."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.text import read_text
from modem_bridge.traces.bare_rows import read_bare_rows
from modem_bridge.traces.trace import Floats
from offline_models.playback.ladder import MAX_RUNGS, Ladder

_FILE_NAME = re.compile(r"frame_trace_(\d+)(\.\w+)*", re.IGNORECASE)
_FRAME_RATES = (1, 240)
_MAX_FRAMES_PER_SEGMENT = 1200
_MAX_FRAME_BITS = 1e10
_LADDER_STEP_KBPS, _LADDER_TOLERANCE = 50, 0.02


@dataclass(frozen=True, eq=False)
class LiveVideo:
    """A segment is a group of pictures. Times and sizes are relative, so any stream can use it."""

    name: str
    arrival_frames: Floats  # in frame lengths, never falling; below zero, ready before the start
    relative_size: Floats  # [frame, rung], over a frame of that rung's nominal bitrate
    frames_per_segment: int


@dataclass(frozen=True)
class Broadcast:
    """A recorded video with the ladder and the segment length that it was encoded for."""

    video: LiveVideo
    ladder: Ladder
    segment_s: float


def read_broadcast(folder: Path) -> Broadcast:
    """A folder of frame_trace_0, frame_trace_1, ...: lines of time_s, bits, I-frame flag."""
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder; give the folder that holds frame_trace_0")
    paths = sorted(path for path in folder.iterdir() if _FILE_NAME.fullmatch(path.name))
    if not 1 <= len(paths) <= MAX_RUNGS:
        raise InputError(
            f"{folder}: holds {len(paths)} frame traces; give 1 to {MAX_RUNGS} files named "
            "frame_trace_0, frame_trace_1, ..."
        )
    if len({path.name.lower().partition(".")[0] for path in paths}) < len(paths):
        raise InputError(f"{folder}: two files have the same frame_trace number; remove the copy")
    rungs = sorted(map(_read_frames, paths), key=lambda rung: rung[1].mean())
    if len({(len(times_s), group) for times_s, _, group in rungs}) > 1:
        raise InputError(f"{folder}: the rungs differ in their frames or I-frames; they must match")
    group = rungs[0][2]
    times_s = np.max([times_s for times_s, _, _ in rungs], axis=0)
    # A frame is of no use before those ahead of it, so a backward stamp waits for them.
    times_s = np.maximum.accumulate(times_s)
    step_s = float(np.median(times_s[group:] - times_s[:-group])) / group
    if not _FRAME_RATES[0] / 2 < 1 / max(step_s, 1e-9) <= _FRAME_RATES[1]:
        raise InputError(f"{folder}: frames come {step_s:g} s apart; times must be in seconds")
    frame_s = 1 / round(1 / step_s)
    if times_s[0] > 0:  # a clock reading
        times_s -= times_s[0]
    whole = len(times_s) // group * group
    size_bits = np.stack([sizes[:whole] for _, sizes, _ in rungs], axis=1)
    ladder = Ladder(map(_nominal_kbps, size_bits.mean(axis=0) / frame_s / 1000))
    relative_size = size_bits / (ladder.bitrates_mbps * 1e6 * frame_s)
    video = LiveVideo(folder.name, times_s[:whole] / frame_s, relative_size, group)
    return Broadcast(video, ladder, group * frame_s)


def _nominal_kbps(measured_kbps: float) -> float:
    rounded_kbps = round(measured_kbps / _LADDER_STEP_KBPS) * _LADDER_STEP_KBPS
    is_near = abs(rounded_kbps - measured_kbps) <= _LADDER_TOLERANCE * measured_kbps
    return rounded_kbps if is_near else round(measured_kbps)


def _read_frames(path: Path) -> tuple[Floats, Floats, int]:
    """Times, sizes in bits and the frames per group, from the first I-frame on."""
    expected = "a time, a size in bits and an I-frame flag"
    rows = read_bare_rows(str(path), read_text(path), 3, expected, is_known=True)
    if rows is None:
        raise InputError(f"{path}: not a frame trace; give lines of {expected}")
    times_s, size_bits, flag = rows.columns
    rows.require(np.abs(times_s) < 1e11, "the time must be a number of seconds")
    rows.require((size_bits > 0) & (size_bits < _MAX_FRAME_BITS), "the size must be above zero")
    rows.require((flag == 0) | (flag == 1), "the I-frame flag must be 0 or 1")
    starts = np.flatnonzero(flag)
    if len(starts) < 2:
        raise InputError(f"{path}: holds {len(starts)} I-frames; it needs two or more")
    first, group = int(starts[0]), int(starts[1] - starts[0])
    place = np.arange(len(flag)) - first
    on_time = (place < 0) | ((place % group == 0) == (flag == 1))
    rows.require(on_time, f"I-frames must come every {group} frames, as the first two do")
    if group > _MAX_FRAMES_PER_SEGMENT:
        raise InputError(f"{path}: I-frames must be at most {_MAX_FRAMES_PER_SEGMENT} frames apart")
    return times_s[first:], size_bits[first:], group


def synthetic_video(
    rng: "np.random.Generator", segment_sizes: Floats, frames_per_segment: int
) -> LiveVideo:
    """Segments of the given relative sizes, each led by a large I-frame and published unevenly."""
    shape = len(segment_sizes), frames_per_segment
    shares = rng.exponential(size=shape)
    shares[:, 0] += rng.uniform(0.05, 0.4) * frames_per_segment
    shares *= segment_sizes[:, None] / shares.mean(axis=1, keepdims=True)
    late_frames = rng.exponential(rng.uniform(0, 0.1) * frames_per_segment, (shape[0], 1))
    arrival_frames = np.arange(1, shares.size + 1).reshape(shape) + late_frames
    return LiveVideo(
        "synthetic", np.maximum.accumulate(arrival_frames.ravel()), shares.reshape(-1, 1), shape[1]
    )
