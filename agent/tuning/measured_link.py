"""Downloads, finished or given up, turned back into the link that carried them."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from agent.store.records import AbandonedRow, OutcomeRow
from agent.tuning.blocks import block_at
from modem_bridge.errors import InputError
from modem_bridge.sample import COUNTER_FIELD
from modem_bridge.traces.resample import last_known
from modem_bridge.traces.trace import Floats, Trace
from offline_models.playback.link_summary import RADIO_FIELDS
from offline_models.simulation.simulator import PAYLOAD_SHARE

Measured = OutcomeRow | AbandonedRow

_PERIOD_S = 0.5
_MAX_PERIODS = 400  # per download
_LEAST_RATE_MBPS = 0.002  # a trace may not be all zero, and a block may be one long outage
_SLOW_FIRST_BYTE_S, _MAX_WAIT_S = 1.0, 120.0  # beyond the usual wait


def link_by_block(rows: Sequence[Measured], queue_mbit: float) -> dict[int, Trace]:
    pieces: defaultdict[int, list[Floats]] = defaultdict(list)
    usual_s = float(np.median([row.first_byte_s or 0 for row in rows] or 0))
    last_period, was_given_up = None, False
    for row in rows:
        own, periods = pieces[block_at(row.history_s or 0)], _periods(row)
        if last_period is not None:
            edges = np.stack([last_period, periods[:, 0]], axis=1)
            own += _between(edges, row, usual_s, queue_mbit * was_given_up)
        own.append(periods)
        last_period, was_given_up = periods[:, -1], isinstance(row, AbandonedRow)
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


def _between(edges: Floats, row: Measured, usual_s: float, queued_mbit: float) -> list[Floats]:
    """Periods for the time before `row`'s first byte. `edges` are those on either side of it.

    While the player rested nothing was measured, so the edges stand in, and the link's ups and
    downs keep their pace. In a long wait for the first byte, the link carried at most what a
    given-up download had left in the queue.
    """
    wait_s = min((row.first_byte_s or 0) - usual_s, _MAX_WAIT_S)
    # A playback's first request also sets up its connection, and a live one may await the encoder.
    if wait_s < _SLOW_FIRST_BYTE_S or row.number <= 1 or row.network.endswith("-live"):
        wait_s = 0
    rest, wait = edges.copy(), edges[:, 1:].copy()
    rest[0] = ((row.pause_s or 0) - wait_s) / 2
    wait[0], wait[1] = wait_s, min(edges[1].mean(), queued_mbit / (wait_s or 1))
    return [part for part in (rest, wait) if part[0, 0] > 0]


def _periods(row: Measured) -> Floats:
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
