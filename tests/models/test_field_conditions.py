"""Speed, uneven segments, policers, slow start, and link data that misleads."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import SMALL, randomised, save_model

from modem_bridge.errors import InputError
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.card import read_card
from offline_models.evaluation import PLAN, evaluate
from offline_models.networks.actor_critic import Backbone
from offline_models.networks.growing import copy_weights
from offline_models.playback.features import FEATURES_VERSION, build_features
from offline_models.playback.input_table import SCALAR_INPUTS, names_of
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import (
    COUNTER_DISAGREED,
    LINK_FIELDS,
    SET_ASIDE,
    fields_in_summary,
    was_set_aside,
)
from offline_models.playback.state import MAX_HISTORY, Downloads
from offline_models.playback.stream import Stream, Transport
from offline_models.policies.catalog import RULES, load_policy
from offline_models.simulation.episodes import play, simulate
from offline_models.simulation.future_link import build_foresight
from offline_models.simulation.link_faults import Fault, LinkFaults
from offline_models.training.comfort import choice_cost
from offline_models.training.rollout import to_batch
from offline_models.training.scenarios import EpisodeSampler, Scenario

ROUND = Stream(Ladder([950, 1900, 3800]), buffer_target_s=60)  # 1, 2 and 4 Mbit/s on the wire
WIDE = Stream(Ladder([1000, 2500, 5000, 8000, 16000]), buffer_target_s=18)


def steps(simulator, *rungs):
    return [simulator.step(np.array([rung])) for rung in rungs]


def test_at_double_speed_the_buffer_drains_twice_as_fast():
    simulator = simulate([stepped_trace((100, 4))], replace(ROUND, playback_rate=2))
    _, second = steps(simulator, 1, 2)
    assert second.stall_s == pytest.approx(4.08 - 2)


@pytest.mark.parametrize("name", ["ea3c", *RULES])
@pytest.mark.parametrize("speed", [0.25, 2, 4])
def test_every_policy_allows_for_the_speed(name, speed):
    """The link carries 1.5 times the top rung at normal speed."""
    stream = Stream(playback_rate=speed, buffer_target_s=30, length_known=False)
    scores = evaluate(load_policy(name), [stepped_trace((100, 4.3 * 1.5))], stream)
    assert scores.stall_s < 1
    assert 0.5 * min(4.3, 6.45 / speed) < scores.bitrate_mbps.round(6) <= 4.3


def test_a_change_of_speed_converts_the_state():
    trace = stepped_trace((100, 4))
    simulator = simulate([trace], ROUND)
    steps(simulator, 1, 0)
    simulator.state.set_playback_rate(2)
    state = simulator.state
    assert (state.buffer_s, state.upcoming_s[0, 0]) == pytest.approx((6.92 / 2, 2))
    assert state.bitrate_history_mbps[0, -2:] == pytest.approx([3.8, 1.9])
    assert state.upcoming_mbit[0, 0, 0] == pytest.approx(3.8)


def test_an_uneven_segment_has_its_own_size_length_and_worth():
    stream = replace(ROUND, durations_s=np.array([2.0, 6.0]))
    simulator = simulate([stepped_trace((100, 8))], stream)
    assert simulator.state.upcoming_s[0].tolist() == [2, 6, 2, 6, 2]
    _, second = steps(simulator, 1, 1)
    assert (second.download_s, second.buffer_s) == pytest.approx((1.58, 6.42))
    assert second.qoe == pytest.approx(1.9 * 6 / 4)


def test_the_plan_is_ahead_of_the_rules_at_another_speed_with_uneven_segments():
    stream = replace(WIDE, playback_rate=1.5, durations_s=np.array([2.0, 6.0, 3.0]), segments=20)
    traces = [cellular_trace(0, 200)]
    best_rule = max(evaluate(rule, traces, stream).qoe_mean for rule in RULES.values())
    assert evaluate(PLAN, traces, stream).qoe_mean > best_rule


def test_a_policer_lets_a_burst_through_and_then_holds_its_rate():
    policed = replace(ROUND, transport=Transport(police_mbps=1, bucket_kb=2500))  # 20 Mbit
    played = steps(simulate([stepped_trace((100, 16))], policed), 2, 2, 2)
    assert [step.download_s[0] for step in played] == pytest.approx([1.08, 11.08, 16.08])


def test_slow_start_costs_round_trips_only_after_a_rest():
    stream = replace(ROUND, buffer_target_s=9, transport=Transport(slow_start=True))
    played = steps(simulate([stepped_trace((100, 16))], stream), 2, 2, 2, 2)
    cold, warm, _, rested = (step.download_s[0] for step in played)
    assert warm == pytest.approx(1.08) and played[2].idle_s > 0.5
    assert cold == pytest.approx(rested) and 2 * 0.08 < cold - warm < 3 * 0.08


@pytest.mark.parametrize(
    ("fault", "lost"),
    [
        (Fault(), set()),
        (Fault(other_mbps=1), set()),
        (Fault(counter_gain=0), {"receive_rate_mbps"}),
        (Fault(cycle_s=100, frozen_share=0.99), {"receive_rate_mbps"}),
        (Fault(other_mbps=20), {"receive_rate_mbps", "mac_rate_mbps", "prb", "mcs"}),
    ],
)
def test_link_data_that_disagrees_with_the_players_bytes_is_set_aside(fault, lost):
    simulator = simulate([cellular_trace(0, 100)], WIDE, LINK_FIELDS, faults=LinkFaults([fault]))
    steps(simulator, 4)
    summary = simulator.state.link_history[0, -1]
    assert was_set_aside(summary) == bool(lost)
    assert lost.isdisjoint(fields_in_summary(summary))
    assert ("receive_rate_mbps" in fields_in_summary(summary)) == (not lost)


@pytest.mark.parametrize(("disagreements", "is_trusted"), [(1, True), (2, False)])
def test_a_counter_that_lately_disagreed_twice_is_not_trusted_yet(disagreements, is_trusted):
    good = simulate([cellular_trace(0, 300)], WIDE, LINK_FIELDS)
    steps(good, 3)
    state, agreeing = good.state, good.state.link_history[0, -1].copy()
    disagreeing = np.full_like(agreeing, np.nan)
    disagreeing[SET_ASIDE] = COUNTER_DISAGREED

    def after(summaries):
        for summary in summaries:
            state.record(Downloads(1, 10.0, 1.0, 0.1, summary))
        return state.link_history[0, -1]

    latest = after([disagreeing] * disagreements + [agreeing])
    assert (bool(fields_in_summary(latest)), was_set_aside(latest)) == (is_trusted, not is_trusted)
    assert "receive_rate_mbps" in fields_in_summary(after([agreeing] * MAX_HISTORY))


def test_grants_that_describe_other_traffic_are_set_aside():
    trace = cellular_trace(0, 100)
    trace = replace(trace, link={**trace.link, "mac_rate_mbps": trace.link["mac_rate_mbps"] / 5})
    simulator = simulate([trace], WIDE, LINK_FIELDS)
    steps(simulator, 4)
    assert fields_in_summary(simulator.state.link_history[0, -1]) == [
        "receive_rate_mbps",
        "sinr_db",
    ]


@pytest.fixture
def in_the_field():
    traces = [cellular_trace(seed, 300, fade_every_s=50) for seed in range(3)]
    sampler = EpisodeSampler([Scenario(traces, real_world_share=1)])
    simulator = sampler.sample(np.random.default_rng(0), 64)
    for _ in range(12):
        simulator.step(RULES["rate"].choose(simulator.state))
    return simulator


def test_a_newer_input_version_only_appends_and_every_new_input_varies(in_the_field):
    old, new = (build_features(in_the_field.state, 8, version=v) for v in (1, FEATURES_VERSION))
    for part, longer in zip(old, new, strict=True):
        np.testing.assert_array_equal(part, longer[..., : part.shape[-1]])
        assert np.isfinite(longer).all()
    assert new.scalars[:, old.scalars.shape[1] :].std(axis=0).min() > 0


def test_inputs_stand_where_the_table_says():
    simulator = simulate([stepped_trace((100, 4))], replace(ROUND, rescue=True))
    simulator.state.remember(3.8 * np.e, 3.8, 0)
    steps(simulator, 1)
    scalars = build_features(simulator.state, 8, version=2).scalars[0]
    named = dict(zip(names_of(SCALAR_INPUTS, 2), scalars, strict=True))
    assert (named["can_rescue"], named["has_counter"], named["segment_length"]) == (1, 0, 0)
    assert (named["remembered_rate"], named["remembered_low_rate"]) == pytest.approx(
        (2, 0), abs=1e-3
    )


def test_the_card_records_the_inputs_and_their_version(tmp_path):
    shape = SMALL.model_copy(update={"input_version": 2})
    card = read_card(save_model(tmp_path, Backbone(shape)))
    assert card.features_version == 2
    assert len(card.inputs["scalars"]) == shape.layout.scalars
    assert card.inputs["rungs"][0].startswith("is_last_rung [flag]: ")


def test_a_network_carried_over_to_new_inputs_starts_as_it_was(in_the_field):
    old, new = randomised(Backbone(SMALL)), Backbone(SMALL.model_copy(update={"input_version": 2}))
    copy_weights(old, new)
    future, cpu = build_foresight(in_the_field), torch.device("cpu")
    before, after = (
        to_batch(n.shape.features(in_the_field.state), future, cpu) for n in (old, new)
    )
    torch.testing.assert_close(new.logits(after), old.logits(before))
    torch.testing.assert_close(new.value(after), old.value(before), atol=1e-4, rtol=1e-4)
    with pytest.raises(InputError, match="another shape"):
        copy_weights(new, old)


def test_training_charges_flicker_and_lagging_only_on_a_steady_link():
    stream = replace(ROUND, length_known=False, segments=12)
    steady, jumpy = stepped_trace((100, 3)), stepped_trace((4, 1), (2, 9))
    simulator = simulate([steady] * 3 + [jumpy] * 3, stream)
    play(simulator, lambda state: np.ones(6, dtype=int))
    lagging, staying, flicker, *unsteady = choice_cost(simulator.state, np.array([0, 1, 2] * 2))
    assert min(lagging, flicker) > 0 and [staying, *unsteady] == [0] * 4
