"""The rolling window of real downloads, turned back into a trace that can be replayed.

The link does not depend on our choices, so any policy can be played over what was measured.
"""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agent.store.queries import read_outcomes as read_outcomes  # programs import it from here
from agent.store.records import OutcomeRow
from agent.stream_description import StreamDescription
from agent.tuning.blocks import block_at, is_held_out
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
_MAX_STREAMS = 6
_SIZE_VARIANTS = 4
_LIVE_FRAMES_PER_SEGMENT = 5  # players report no frames, and few are cheap to simulate
_MAX_VIDEO_SEGMENTS = 2000  # the state cannot tell longer videos apart


@dataclass(frozen=True)
class History:
    blocks: Mapping[int, Trace]
    descriptions: Sequence[StreamDescription]
    streams: Sequence[Stream]  # the same, with the sizes and delays that were seen
    link_fields: Sequence[str]

    @property
    def training_blocks(self) -> list[int]:
        return [block for block in self.blocks if not is_held_out(block)]

    def sampler(self, blocks: Iterable[int], rate_jitter: float) -> EpisodeSampler:
        """Episodes over these blocks, joined into one looping trace."""
        trace = join_traces([self.blocks[block] for block in blocks], "history")
        scenario = Scenario(
            [trace],
            self.streams,
            1,
            self.link_fields,
            link_share=1,
            field_share=1,
            rate_jitter=rate_jitter,
        )
        return EpisodeSampler([scenario])


def build_history(outcomes: Sequence[tuple[OutcomeRow, StreamDescription]]) -> History:
    pieces: defaultdict[int, list[Floats]] = defaultdict(list)
    previous = None
    for row, _ in outcomes:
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
        try:
            blocks[block] = Trace(f"block {block}", "history", period_s, rate_mbps, link)
        except InputError:  # a rate that no link has; one bad report must not stop tuning
            continue
    common = Counter(description for _, description in reversed(outcomes)).most_common(_MAX_STREAMS)
    descriptions = [description for description, _ in common]
    streams = [
        stream
        for description in descriptions
        for stream in _streams(description, [row for row, own in outcomes if own == description])
    ]
    has_counter = 2 * sum(COUNTER_FIELD in row.link_samples for row, _ in outcomes) > len(outcomes)
    return History(blocks, descriptions, streams, LINK_FIELDS if has_counter else RADIO_FIELDS)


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


def _streams(description: StreamDescription, rows: Sequence[OutcomeRow]) -> list[Stream]:
    """The stream, with runs of the real segments' deviations from their nominal size."""
    stream = description.to_stream()
    segments = min(max(stream.segments, EPISODE_SEGMENTS), _MAX_VIDEO_SEGMENTS)
    bytes_per_kbps = stream.segment_s * 1000 / 8
    deviation = np.array([row.size_bytes / (row.bitrate_kbps * bytes_per_kbps) for row in rows])
    first_byte_s = min(float(np.median([row.first_byte_s or 0 for row in rows])), 60)
    if isinstance(stream, LiveStream):
        sizes = np.resize(deviation, max(len(rows), EPISODE_SEGMENTS))
        video = synthetic_video(np.random.default_rng(0), sizes, _LIVE_FRAMES_PER_SEGMENT)
        first_byte_s = min(first_byte_s, MAX_FIRST_BYTE_SHARE * stream.segment_s)
        return [replace(stream, video=video, first_byte_s=first_byte_s)]
    nominal_bytes = np.array(description.bitrates_kbps) * bytes_per_kbps
    starts = np.arange(_SIZE_VARIANTS) * len(rows) // _SIZE_VARIANTS
    return [
        replace(
            stream,
            segments=segments,
            sizes_bytes=np.resize(np.roll(deviation, -start), segments)[:, None] * nominal_bytes,
            first_byte_s=first_byte_s,
            sizes_known_ahead=LOOKAHEAD_SEGMENTS if rows[-1].sizes_known else 0,
        )
        for start in starts
    ]
