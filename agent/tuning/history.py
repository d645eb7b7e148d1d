"""The rolling window of real downloads, turned back into a trace that can be replayed.

The link does not depend on our choices, so any policy can be played over what was measured.
"""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from agent.store.queries import read_outcomes as read_outcomes  # programs import it from here
from agent.store.records import OutcomeRow
from agent.stream_description import StreamDescription
from agent.tuning.blocks import block_at, is_held_out
from agent.tuning.episodes import DeviceSampler
from agent.tuning.stream_kinds import StreamKind, sort_into_kinds
from modem_bridge.errors import InputError
from modem_bridge.sample import COUNTER_FIELD
from modem_bridge.traces.resample import last_known
from modem_bridge.traces.trace import Floats, Trace, join_traces
from offline_models.live.stream import MAX_FIRST_BYTE_SHARE, LiveStream
from offline_models.live.video import synthetic_video
from offline_models.playback.link_summary import LINK_FIELDS, RADIO_FIELDS
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Stream
from offline_models.simulation.simulator import PAYLOAD_SHARE
from offline_models.training.scenarios import EPISODE_SEGMENTS, EpisodeSampler, Scenario

_PERIOD_S = 0.5
_MAX_PERIODS = 400  # per download
_LEAST_RATE_MBPS = 0.002  # a trace may not be all zero, and a block may be one long outage
_SLOW_FIRST_BYTE_S = 1.0  # past the usual wait by this much, the link was down
_SIZE_VARIANTS = 4
_LIVE_FRAMES_PER_SEGMENT = 5  # players report no frames, and few are cheap to simulate
_MAX_VIDEO_SEGMENTS = 2000  # the state cannot tell longer videos apart


@dataclass(frozen=True)
class History:
    blocks: Mapping[int, Trace]
    descriptions: Sequence[StreamDescription]
    streams: Sequence[Stream]  # the same, with the sizes and delays that were seen
    link_fields: Sequence[str]
    kinds: Sequence[StreamKind] = ()  # one for each description
    lived_qoe: Mapping[int, float] = field(default_factory=dict)  # per segment, by block

    @property
    def training_blocks(self) -> list[int]:
        """Two thirds of the blocks, for a study that scores on the rest."""
        return [block for block in self.blocks if not is_held_out(block)]

    @property
    def is_live(self) -> bool:
        return self.descriptions[0].live

    @property
    def streams_by_kind(self) -> list[Sequence[Stream]]:
        each = len(self.streams) // len(self.kinds)
        return [self.streams[first : first + each] for first in range(0, len(self.streams), each)]

    def trace(self, blocks: Iterable[int]) -> Trace:
        return join_traces([self.blocks[block] for block in blocks], "history")

    def scenarios(self, blocks: Iterable[int], rate_jitter: float) -> list[Scenario]:
        """One for each kind of stream, over these blocks joined into one looping trace."""
        traces = [self.trace(blocks)]
        return [
            Scenario(
                traces,
                streams,
                kind.weight,
                self.link_fields,
                link_share=1,
                field_share=1,
                rate_jitter=rate_jitter,
            )
            for kind, streams in zip(self.kinds, self.streams_by_kind, strict=True)
        ]

    def sampler(self, blocks: Iterable[int], rate_jitter: float) -> EpisodeSampler:
        return DeviceSampler(self.scenarios(blocks, rate_jitter))


def build_history(
    outcomes: Sequence[tuple[OutcomeRow, StreamDescription]],
    played: Sequence[tuple[StreamDescription, int]] = (),
) -> History:
    """`played` is all that the device has played, on any network; by default, only these."""
    rows = [row for row, _ in outcomes]
    seen = Counter(description for _, description in outcomes)
    live = {description.live for description in seen}
    kinds = sort_into_kinds([each for each in played if each[0].live in live] or seen.items())
    streams = []
    for kind in kinds:
        own = [row for row, description in outcomes if description in kind.downloads]
        streams += _streams(kind, own or rows, has_own_rows=bool(own))
    lived: defaultdict[int, list[float]] = defaultdict(list)
    for row in rows:
        if row.qoe is not None:
            lived[block_at(row.history_s or 0)].append(row.qoe)
    has_counter = 2 * sum(COUNTER_FIELD in row.link_samples for row in rows) > len(rows)
    return History(
        _blocks(rows),
        [kind.description for kind in kinds],
        streams,
        LINK_FIELDS if has_counter else RADIO_FIELDS,
        kinds,
        {block: float(np.mean(qoe)) for block, qoe in lived.items()},
    )


def _blocks(rows: Sequence[OutcomeRow]) -> dict[int, Trace]:
    pieces: defaultdict[int, list[Floats]] = defaultdict(list)
    previous = None
    for row in rows:
        periods = _periods(row)
        piece = periods
        if row.pause_s and previous is not None:
            # While the player rested nothing was measured. The rates on either side stand in,
            # so that the link's ups and downs keep their true pace.
            bridge = np.stack([previous[:, -1], periods[:, 0]], axis=1)
            bridge[0] = row.pause_s / 2
            piece = np.hstack([bridge, periods])
        pieces[block_at(row.history_s or 0)].append(piece)
        previous = periods
    blocks = {}
    for block, parts in pieces.items():
        period_s, rate_mbps, *radio = np.hstack(parts)
        link = {f: v for f, v in zip(RADIO_FIELDS, radio, strict=True) if not np.isnan(v).all()}
        rate_mbps = np.maximum(rate_mbps, _LEAST_RATE_MBPS)
        try:
            blocks[block] = Trace(f"block {block}", "history", period_s, rate_mbps, link)
        except InputError:  # a rate that no link has; one bad report must not stop tuning
            continue
    return blocks


def _periods(row: OutcomeRow) -> Floats:
    """Rows of length, rate and each radio field, over the time after the first byte."""
    transfer_s = max(row.download_s - (row.first_byte_s or 0) - (row.encoder_wait_s or 0), 0.002)
    rate_mbps = row.size_bytes * 8 / 1e6 / transfer_s / PAYLOAD_SHARE
    count = min(math.ceil(transfer_s / _PERIOD_S), _MAX_PERIODS)
    ends_s = np.arange(1, count + 1) * transfer_s / count
    samples = {name: np.array(pairs).T for name, pairs in json.loads(row.link_samples).items()}
    shape = np.ones(count)
    if COUNTER_FIELD in samples:
        # The counter gives the shape within the download; the player's byte count sets the level.
        times_s, received_mbps = samples[COUNTER_FIELD]
        middles_s = times_s - np.diff(times_s).mean() / 2 if len(times_s) > 1 else times_s
        fine_s = (np.arange(count * 5) + 0.5) * transfer_s / (count * 5)
        seen_mbps = np.interp(fine_s, middles_s, received_mbps).reshape(count, 5).mean(axis=1)
        if seen_mbps.mean() > 0.5 * rate_mbps:
            shape = seen_mbps / seen_mbps.mean()
    radio = [
        last_known(samples[name][0], samples[name][1], ends_s, 1.0)
        if name in samples
        else np.full(count, np.nan)
        for name in RADIO_FIELDS
    ]
    return np.array([np.full(count, transfer_s / count), rate_mbps * shape, *radio])


def _streams(kind: StreamKind, rows: Sequence[OutcomeRow], *, has_own_rows: bool) -> list[Stream]:
    """The kind's most watched streams, with runs of real deviations from the nominal sizes."""
    common = [description for description, _ in kind.downloads.most_common(_SIZE_VARIANTS)]
    first = common[0].to_stream()
    bytes_per_kbps = first.segment_s * 1000 / 8
    deviation = np.array([row.size_bytes / (row.bitrate_kbps * bytes_per_kbps) for row in rows])
    if not has_own_rows:
        deviation /= deviation.mean()
    first_byte_s = min(float(np.median([row.first_byte_s or 0 for row in rows])), 60)
    if isinstance(first, LiveStream):
        sizes = np.resize(deviation, max(len(rows), EPISODE_SEGMENTS))
        video = synthetic_video(np.random.default_rng(0), sizes, _LIVE_FRAMES_PER_SEGMENT)
        first_byte_s = min(first_byte_s, MAX_FIRST_BYTE_SHARE * first.segment_s)
        return [replace(first, video=video, first_byte_s=first_byte_s)]
    streams = []
    for variant in range(_SIZE_VARIANTS):
        stream = common[variant % len(common)].to_stream()
        segments = min(max(stream.segments, EPISODE_SEGMENTS), _MAX_VIDEO_SEGMENTS)
        run = np.resize(np.roll(deviation, -variant * len(rows) // _SIZE_VARIANTS), segments)
        nominal_bytes = stream.ladder.bitrates_mbps * stream.segment_s * 1e6 / 8
        streams.append(
            replace(
                stream,
                segments=segments,
                sizes_bytes=run[:, None] * nominal_bytes,
                first_byte_s=first_byte_s,
                sizes_known_ahead=LOOKAHEAD_SEGMENTS if rows[-1].sizes_known else 0,
            )
        )
    return streams
