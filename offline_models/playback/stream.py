"""What is being played, by what kind of player: one stream, and many side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Floats
from offline_models.playback.ladder import PENSIEVE_LADDER, Ladder, check_range
from offline_models.playback.qoe import Qoe

Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

LOOKAHEAD_SEGMENTS = 5  # MPC's horizon; no policy reads sizes further ahead
MAX_SEGMENTS = 1_000_000
SEGMENT_RANGE_S = (0.1, 60.0)
BUFFER_RANGE_S = (1.0, 3600.0)
PLAYBACK_RATE_RANGE = (0.25, 4.0)
DEFAULT_QUEUE_KB = 500.0
MBIT_PER_KB = 0.008


@dataclass(frozen=True)
class Transport:
    """What lies between the server and the player, beyond the link's rate. Simulators read it."""

    queue_kb: float = DEFAULT_QUEUE_KB  # at the bottleneck. It matters only to a rescue.
    slow_start: bool = False  # TCP starts slowly after each rest. The field's benchmarks omit it.
    police_mbps: float | None = None  # a token bucket fills at this rate
    bucket_kb: float = 0.0

    def __post_init__(self) -> None:
        check_range("queue_kb", self.queue_kb, 0, 1e6)


@dataclass(frozen=True, eq=False)
class Stream:
    """The defaults are the field's standard set-up."""

    ladder: Ladder = PENSIEVE_LADDER
    segment_s: float = 4.0
    segments: int = 48
    buffer_target_s: float = 60.0
    qoe: Qoe = field(default_factory=Qoe)
    sizes_bytes: Floats | None = None  # [segment, rung]; None: bitrate x length
    first_byte_s: float = 0.08
    length_known: bool = True
    sizes_known_ahead: int = LOOKAHEAD_SEGMENTS
    quality: Floats | None = None  # [segment, rung], repeated if short; for the quality preset
    rescue: bool = False  # the player can give up a download
    playback_rate: float = 1.0
    durations_s: Floats | None = None  # per segment, repeated if short; None: all are segment_s
    transport: Transport = field(default_factory=Transport)

    def __post_init__(self) -> None:
        check_range("segment_s", self.segment_s, *SEGMENT_RANGE_S)
        check_range("buffer_target_s", self.buffer_target_s, *BUFFER_RANGE_S)
        check_range("segments", self.segments, 1, MAX_SEGMENTS)
        check_range("first_byte_s", self.first_byte_s, 0, 60)
        check_range("playback_rate", self.playback_rate, *PLAYBACK_RATE_RANGE)
        if self.qoe.preset == "quality" and self.quality is None:
            raise InputError("qoe: the quality preset needs each rung's quality, such as its VMAF")
        if self.sizes_bytes is None:
            return
        segments, rungs = self.sizes_bytes.shape
        if rungs != len(self.ladder):
            raise InputError(
                f"video: has {rungs} rungs but the ladder has {len(self.ladder)}; "
                "give the video's own ladder"
            )
        if segments < self.segments:
            raise InputError(f"video: has {segments} segments, not {self.segments}; play fewer")

    @cached_property
    def utilities(self) -> Floats:
        """Per rung, over the whole video."""
        return self.utilities_by_segment.mean(axis=0)

    @cached_property
    def utilities_by_segment(self) -> Floats:
        """One row, unless they vary."""
        if self.qoe.preset == "quality" and self.quality is not None:
            return self.quality
        return self.qoe.utilities(self.ladder)[None]

    def utilities_at(self, segment: int) -> Floats:
        return self.utilities_by_segment[segment % len(self.utilities_by_segment)]

    @property
    def stall_weight(self) -> float:
        """It rises with the speed. Else, at 2x, a rung that the link cannot carry would pay."""
        weight = self.qoe.stall_weight_for(self.ladder, abs(self.utilities[-1] - self.utilities[0]))
        return weight * max(self.playback_rate, 1)


class StreamBatch:
    """Streams as arrays indexed [player] or [player, rung]. Short ladders repeat their top rung.

    Times and rates are by the wall clock: at twice the speed, a segment lasts half as long and
    needs twice the rate. So no policy has to know about playback speed.
    """

    def __init__(self, streams: Sequence[Stream]) -> None:
        self.streams = streams
        self.players = np.arange(len(streams))
        self.rung_count: Ints = np.array([len(stream.ladder) for stream in streams])
        rungs = np.arange(self.rung_count.max())
        self.exists: Bools = rungs < self.rung_count[:, None]
        starts = np.cumsum(self.rung_count) - self.rung_count
        padded = starts[:, None] + np.minimum(rungs, self.rung_count[:, None] - 1)
        self.playback_rate = speed = np.array([s.playback_rate for s in streams], dtype=float)
        bitrate_kbps = np.concatenate([stream.ladder.bitrates_kbps for stream in streams])[padded]
        self.bitrate_mbps = bitrate_kbps / 1000 * speed[:, None]
        self.utility = np.concatenate([stream.utilities for stream in streams])[padded]
        self.segment_s = np.array([stream.segment_s for stream in streams]) / speed
        self.buffer_target_s = np.array([stream.buffer_target_s for stream in streams]) / speed
        self.rescue: Bools = np.array([stream.rescue for stream in streams])
        self.stall_weight = np.array([stream.stall_weight for stream in streams], dtype=float)
        self.switch_weight = np.array([stream.qoe.switch_weight for stream in streams], dtype=float)
        self.nominal_mbit = self.bitrate_mbps * self.segment_s[:, None]

    def __len__(self) -> int:
        return len(self.streams)

    @cached_property
    def rung_below(self) -> Ints:
        """The lowest rung stands for its own."""
        return np.maximum(np.arange(self.exists.shape[1]) - 1, 0)

    @cached_property
    def rung_facts(self) -> Floats:
        """[player, rung, fact]: its number, its bitrate, and the log gaps below and above it."""
        below = np.log(self.bitrate_mbps / self.bitrate_mbps[:, self.rung_below])
        number = np.broadcast_to(np.arange(below.shape[1]), below.shape)
        return np.stack([number, self.bitrate_mbps, below, np.roll(below, -1, axis=1)], axis=2)

    @cached_property
    def utility_span(self) -> Floats:
        span = self.utility[:, -1] - self.utility[:, 0]
        return np.where(span > 1e-6, span, 1.0)

    @cached_property
    def bounded_stall_weight(self) -> Floats:
        """The stall weight, held to the range that models are trained on, and so never zero."""
        return np.clip(self.stall_weight, self.utility_span / 20, self.utility_span * 50)

    @cached_property
    def qoe_unit(self) -> Floats:
        """Dividing by this makes scores comparable across ladders and QoE weights."""
        return np.sqrt(self.utility_span * self.bounded_stall_weight)

    @property
    def startup_rung(self) -> Ints:
        """The standard first choice, made before anything has been measured."""
        return np.minimum(1, self.rung_count - 1)
