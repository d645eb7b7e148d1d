"""Rescue for many players at once. It makes the checks that `rescue/watch.py` makes for one."""

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import arithmetic_for
from offline_models.playback.link_summary import summarise_link
from offline_models.playback.state import GivenUp, PlayerState
from offline_models.playback.stream import Ints
from offline_models.rescue.progress import (
    RATE_WINDOWS_S,
    Judge,
    Progress,
    Segment,
    after_rescue,
    is_watched,
    next_segment,
    recent_rates_mbps,
)
from offline_models.simulation.transport import PAYLOAD_SHARE, Connections, Fetch

# A download's coming checks are judged together, in batches of at least this many.
_BATCH_CHECKS = 24
_MAX_CHECKS = 1200  # ten minutes; a dead link would otherwise be checked for hours


def watch_downloads(
    judge: Judge, connections: Connections, fetch: Fetch, state: PlayerState, sizes_mbit: Floats
) -> GivenUp | None:
    """Changes `fetch` wherever the judge gives a download up. `sizes_mbit` are the true sizes."""
    segment, players = next_segment(state), state.streams.players
    lowest, every_s = state.allowed.argmax(axis=1), judge.check_every_s
    asked_at_s = fetch.first_byte_at_s - fetch.first_byte_s
    empty_at_s = asked_at_s + state.buffer_s
    known = segment.sizes_mbit[players, fetch.rung], state.buffer_s, segment.first_byte_s
    first_check_at_s = asked_at_s + judge.first_check_s(segment, *known)
    watched = is_watched(state, fetch.rung)
    checks_made = np.zeros(len(players), dtype=np.int64)
    received_mbit, (rate_mbps, outstanding_mbit) = (
        np.zeros(len(players)),
        np.full((2, len(players)), np.nan),
    )

    while True:
        due = np.minimum(np.ceil((fetch.end_s - first_check_at_s) / every_s), _MAX_CHECKS)
        counts = (due - checks_made).clip(0, np.maximum(_BATCH_CHECKS, 3 * checks_made))
        counts = np.where(watched, counts, 0).astype(np.int64)
        if not counts.any():
            break
        player = players.repeat(counts)
        number = np.arange(len(player)) - (counts.cumsum() - counts - checks_made)[player]
        checks_made += counts
        times_s = first_check_at_s[player], number * every_s, empty_at_s[player]
        progress = _progress(fetch, segment, player, *times_s)
        advice = judge.choose(progress)
        rows = np.flatnonzero(advice != progress.rung)
        rescued, earliest = np.unique(player[rows], return_index=True)
        if not len(rescued):
            continue

        rows = rows[earliest]
        rung, at_s = advice[rows], progress.clock_s[rows]
        connections.replace(fetch, rescued, at_s, rung, sizes_mbit[rescued, rung])
        received_mbit[rescued] += progress.received_mbit[rows]
        rate_mbps[rescued] = progress.recent_mbps[rows, 0]
        outstanding_mbit[rescued] = (progress.size_mbit - progress.received_mbit)[rows]
        anew, wait_s = after_rescue(progress)
        segment.expected_mbps[rescued] = anew.expected_mbps[rows]
        known = segment.sizes_mbit[rescued, rung], progress.buffer_s[rows], wait_s[rows]
        first_check_at_s[rescued] = at_s + judge.first_check_s(segment.take(rescued), *known)
        checks_made[rescued], watched[rescued] = 0, rung > lowest[rescued]

    if not fetch.abandoned.any():
        return None
    totals = fetch.abandoned, received_mbit, fetch.abandoned_s, rate_mbps, outstanding_mbit
    return GivenUp._make(map(state.arithmetic.read, totals))


def _progress(
    fetch: Fetch,
    segment: Segment,
    player: Ints,
    first_check_at_s: Floats,
    reported_for_s: Floats,
    empty_at_s: Floats,
) -> Progress:
    flows, now_s = fetch.flows.take(player), first_check_at_s + reported_for_s
    began_s = np.minimum(fetch.first_byte_at_s[player], now_s)
    asked_at_s = (fetch.first_byte_at_s - fetch.first_byte_s)[player]
    from_s = np.maximum(now_s[:, None] - RATE_WINDOWS_S, began_s[:, None])
    # Nothing is reported before the first check, so up to it the bytes seem to come evenly.
    reported_at_s = np.maximum(from_s, first_check_at_s[:, None])
    totals_mbit = flows.carried_mbit(np.hstack([now_s[:, None], reported_at_s])) * PAYLOAD_SHARE
    received_mbit = totals_mbit[:, 0]
    share = (from_s - began_s[:, None]) / np.maximum(reported_at_s - began_s[:, None], 1e-9)
    gained_mbit = np.maximum(received_mbit[:, None] - share * totals_mbit[:, 1:], 0)
    reported_mbps = gained_mbit / np.maximum(now_s[:, None] - from_s, 1e-3)
    mean_mbps = received_mbit / np.maximum(now_s - began_s, 1e-3)
    window = map(arithmetic_for(len(player)).read, (began_s, now_s, now_s, mean_mbps))
    link = summarise_link(flows, len(player), *window)
    return Progress(
        segment.take(player),
        player,
        now_s,
        fetch.rung[player],
        fetch.size_mbit[player],
        received_mbit,
        now_s - asked_at_s,
        began_s - asked_at_s,
        np.maximum(empty_at_s - now_s, 0),
        recent_rates_mbps(reported_mbps, reported_for_s, mean_mbps, link),
        link,
    )
