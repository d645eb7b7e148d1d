"""What real devices meet and benchmarks leave out, drawn at random for training."""

from dataclasses import replace

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.stream import MBIT_PER_KB, Bools, Stream, Transport
from offline_models.simulation.link_faults import Fault
from offline_models.simulation.simulator import PAYLOAD_SHARE, Simulator
from offline_models.training.random_streams import log_uniform

_RESCUE_SHARE, _SLOW_START_SHARE, _POLICED_SHARE = 0.65, 0.5, 0.08
_OTHER_SPEED_SHARE, _UNEVEN_SHARE, _FAULTY_SHARE = 0.06, 0.08, 0.3
_MEMORY_SHARE, _MOVED_SHARE, _KNOWN_QUEUE_SHARE = 0.5, 0.15, 0.5
_SPEEDS = (0.25, 0.5, 0.75, 1.25, 1.5, 1.5, 2, 2, 3, 4)
_QUEUE_RANGE_KB = (80, 2500)
_MEMORY_EDGES_S = np.arange(-60.0, 1, 4)


def field_stream(rng: np.random.Generator, stream: Stream, link_mbps: float) -> Stream:
    """The same video, over real TCP and in a real player."""
    rescues, starts_slowly, policed, sped, uneven = rng.random(5) < (
        _RESCUE_SHARE,
        _SLOW_START_SHARE,
        _POLICED_SHARE,
        _OTHER_SPEED_SHARE,
        _UNEVEN_SHARE,
    )
    lowest_mbps = stream.ladder.bitrates_kbps[0] / 1000
    transport = Transport(log_uniform(rng, *_QUEUE_RANGE_KB), bool(starts_slowly))
    if policed:
        police_mbps = max(link_mbps * log_uniform(rng, 0.05, 0.6), 1.4 * lowest_mbps)
        bucket_kb = police_mbps * log_uniform(rng, 3, 50) / MBIT_PER_KB
        transport = replace(transport, police_mbps=police_mbps, bucket_kb=bucket_kb)
    speed = _SPEEDS[rng.integers(len(_SPEEDS))] if sped else 1.0
    durations_s, sizes_bytes = None, stream.sizes_bytes
    if uneven:
        shares = np.exp(rng.normal(0, rng.uniform(0.1, 0.5), 64)).clip(0.25, 2.5)
        durations_s = stream.segment_s * shares
        if sizes_bytes is not None:
            sizes_bytes = sizes_bytes * np.resize(shares, len(sizes_bytes))[:, None]
    return replace(
        stream,
        rescue=bool(rescues),
        playback_rate=min(speed, max(1.0, link_mbps / lowest_mbps / 1.5)),
        durations_s=durations_s,
        sizes_bytes=sizes_bytes,
        transport=transport,
    )


def field_fault(rng: np.random.Generator, link_mbps: float) -> Fault:
    if rng.random() > _FAULTY_SHARE:
        return Fault()
    cycle_s, other_mbps = log_uniform(rng, 2, 40), link_mbps * log_uniform(rng, 0.03, 2)
    faults = (
        Fault(counter_period_s=log_uniform(rng, 0.25, 2)),
        Fault(counter_gain=0.0),
        Fault(late_s=log_uniform(rng, 0.1, 3)),
        Fault(other_mbps=other_mbps),
        Fault(other_mbps=other_mbps, cycle_s=cycle_s, other_share=rng.uniform(0.1, 0.8)),
        Fault(other_mbps=other_mbps, cycle_s=cycle_s / 4, other_share=rng.uniform(0.1, 0.8)),
        Fault(cycle_s=cycle_s, frozen_share=rng.uniform(0.1, 0.7)),
    )
    return faults[rng.integers(len(faults))]


def give_memories(rng: np.random.Generator, simulator: Simulator, in_field: Bools) -> Floats:
    """Some devices have met this network before. Returns their remembered rates, or zero."""
    state, count = simulator.state, len(in_field)
    age_s = np.exp(rng.uniform(np.log(3), np.log(20_000), count))
    edges_s = (simulator.clock_s - age_s)[:, None] + _MEMORY_EDGES_S
    rates_mbps = np.diff(simulator.links.carried_mbit(edges_s)) / np.diff(edges_s) * PAYLOAD_SHARE
    # A trace loops, so its past is more like its future than a real link's is.
    drift = 0.08 * np.log1p(age_s / 30) + 1.2 * (rng.random(count) < _MOVED_SHARE)
    rates_mbps *= np.exp(rng.normal(0, drift))[:, None]
    remembers = in_field & (rng.random(count) < _MEMORY_SHARE)
    mean_mbps = rates_mbps.mean(axis=1)
    state.remember(mean_mbps, rates_mbps.min(axis=1), np.where(remembers, age_s, np.inf))

    queue_mbit = np.array([s.transport.queue_kb for s in simulator.streams.streams]) * MBIT_PER_KB
    knows = in_field & (rng.random(count) < _KNOWN_QUEUE_SHARE)
    state.queue_mbit = np.where(
        knows, queue_mbit * np.exp(rng.normal(0, 0.3, count)), state.queue_mbit
    )
    return mean_mbps * remembers
