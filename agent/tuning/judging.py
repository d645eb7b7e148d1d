"""Policies replayed over blocks of history, all from the same starts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.stream_description import StreamDescription
from agent.tuning.episodes import play_policy, simulate_from
from agent.tuning.history import History
from agent.tuning.jobs import BlockScore
from modem_bridge.traces.trace import Floats
from offline_models.experts.plan import play_plan
from offline_models.playback.policy import Policy
from offline_models.playback.stream import StreamBatch
from offline_models.rescue.rule import rule_of
from offline_models.simulation.simulator import Simulator
from offline_models.training.scenarios import EPISODE_SEGMENTS

_PLAYERS_PER_BLOCK, _MIN_PLAYERS, _MAX_PLAYERS = 8, 96, 256
_PLAYERS_PER_KIND = 32
# On one exact link, a rung that just fits or just fails decides the score. Players on slightly
# faster and slower copies average that luck out.
_RATE_JITTER = 0.15
_PLANNED_VIDEOS = 4  # `plan` costs as much per video as a policy does per fifty


def replay_kinds(history: History, blocks: Sequence[int], policies: Sequence[Policy]) -> Floats:
    """QoE per segment, [policy, kind, block]. The mean over blocks is that over all segments."""
    sampler = history.sampler(blocks, _RATE_JITTER)
    edges_s = np.cumsum([history.blocks[block].duration_s for block in blocks])
    kinds = len(history.kinds)
    players = min(max(_PLAYERS_PER_BLOCK * len(blocks), _MIN_PLAYERS), _MAX_PLAYERS)
    players += _PLAYERS_PER_KIND * (kinds - 1)
    kind_of = {s: kind for kind, streams in enumerate(history.streams_by_kind) for s in streams}
    qoe, usual_qoe = [], None
    for policy in policies:
        simulator = sampler.sample(np.random.default_rng(list(blocks)), players)
        if isinstance(simulator, Simulator):
            simulator.judge = rule_of(policy)
        steps = []
        while not simulator.done:
            steps.append(simulator.step(policy.choose(simulator.state)))
        kind = np.array([kind_of[stream] for stream in simulator.streams.streams])
        segments = np.maximum(np.bincount(kind, minlength=kinds), 1) * len(steps)
        earned = np.array([step.qoe for step in steps])
        if usual_qoe is None:
            usual_qoe = np.bincount(kind, earned.sum(axis=0), kinds) / segments
        # A segment counts where it ended, so that every policy pays for an outage in the same
        # block. It counts by its lead over the usual, so that fetching earlier is no gain.
        block = np.searchsorted(edges_s, np.array([step.end_s for step in steps]) % edges_s[-1])
        cell = (kind * len(blocks) + block).ravel()
        lead = np.bincount(cell, (earned - usual_qoe[kind]).ravel(), kinds * len(blocks))
        qoe.append(usual_qoe[:, None] + lead.reshape(kinds, -1) * len(blocks) / segments[:, None])
    return np.array(qoe)


def pool_kinds(history: History, qoe: Floats) -> Floats:
    """[..., kind, block] to [..., block], on the scale of the most watched kind."""
    units = StreamBatch([streams[0] for streams in history.streams_by_kind]).qoe_unit
    weights = np.array([kind.weight for kind in history.kinds])
    pooled: Floats = (weights / weights.sum() * units[0] / units) @ qoe
    return pooled


def score_blocks(
    history: History,
    blocks: Sequence[int],
    offline_qoe: Floats,
    column_qoe: Floats,
    served: Sequence[StreamDescription],
) -> list[BlockScore]:
    """QoE is [kind, block]. The pooled gain counts only the kinds that are like a `served` one."""
    gains, keys = column_qoe - offline_qoe, [kind.key for kind in history.kinds]
    is_served = [[any(map(kind.description.is_like, served))] for kind in history.kinds]
    pooled_qoe, pooled_gains = pool_kinds(history, np.array([offline_qoe, gains * is_served]))
    return [
        BlockScore(
            block=block,
            offline_qoe=pooled_qoe[place],
            gain=pooled_gains[place],
            gain_by_kind=dict(zip(keys, gains[:, place].tolist(), strict=True)),
            lived_qoe=history.lived_qoe.get(block),
        )
        for place, block in enumerate(blocks)
    ]


def gap_to_plan(history: History, blocks: Sequence[int], policy: Policy) -> float:
    """What knowing the future would add for the most watched kind, as a share of plan's utility.

    The share is not of plan's QoE, which outages bring to zero and below.
    """
    trace, stream = history.trace(blocks), history.streams_by_kind[0][0]
    starts_s = (np.arange(_PLANNED_VIDEOS) * trace.duration_s / _PLANNED_VIDEOS).tolist()
    at = simulate_from(trace, replace(stream, segments=EPISODE_SEGMENTS), history.link_fields)
    plan, played = play_plan(at(starts_s)), play_policy(at(starts_s), policy)
    utility = np.interp(plan.bitrate_mbps, stream.ladder.bitrates_mbps, stream.utilities).mean()
    scale = max(abs(utility), abs(stream.utilities[-1] - stream.utilities[0]) / 20, 1e-9)
    return float(np.clip((plan.qoe_mean - played.qoe_mean).mean() / scale, 0, 1))
