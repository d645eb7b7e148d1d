from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.datasets import SUITES
from benchmarks.synthetic_links import noisy_link
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.evaluation import evaluate
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.qoe import BITRATE_PRESETS, Qoe
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import RULES, load_policy
from offline_models.simulation.episodes import play, simulate

EA3C, EA3C_V1 = load_policy("ea3c"), load_policy("ea3c-v1")
ENDLESS = Stream(length_known=False, segments=150)
with_and_without_counter = pytest.mark.parametrize(
    "fields", [(), LINK_FIELDS], ids=["bare", "counter"]
)


def rungs(traces, stream, fields=()):
    return np.array([step.rung for step in play(simulate(traces, stream, fields), EA3C.choose)])


def state_after_one_segment(rate_mbps=2.0, buffer_s=4.0):
    simulator = simulate([stepped_trace((10, rate_mbps))], Stream())
    simulator.step(np.array([1]))
    simulator.state.buffer_s[:] = buffer_s
    return simulator.state


@pytest.mark.parametrize(("buffer_s", "rung"), [(6.999, 0), (7, 1), (14.999, 4), (15, 5), (60, 5)])
def test_bb_thresholds(buffer_s, rung):
    assert RULES["bb"].choose(state_after_one_segment(buffer_s=buffer_s)) == [rung]


@pytest.mark.parametrize(("throughput_mbps", "rung"), [(0.1, 0), (1.199, 1), (1.201, 2)])
def test_rate_thresholds(throughput_mbps, rung):
    state = state_after_one_segment()
    state.throughput_history_mbps[0, -1] = throughput_mbps
    assert RULES["rate"].choose(state) == [rung]


def test_robust_mpc_is_more_careful_than_mpc_after_a_bad_forecast():
    state = state_after_one_segment(buffer_s=8)
    state.downloads, state.throughput_history_mbps[0, -3:] = 3, (8, 1.5, 8)
    assert RULES["robust-mpc"].choose(state) < RULES["mpc"].choose(state)


@given(
    st.sampled_from([EA3C, *RULES.values()]),
    st.lists(st.tuples(st.floats(50, 500_000), st.booleans()), min_size=1, max_size=16),
    st.builds(
        Qoe, st.sampled_from(BITRATE_PRESETS), st.none() | st.floats(0, 1e3), st.floats(0, 9)
    ),
    st.tuples(st.floats(1, 10), st.floats(6, 600), st.floats(0.01, 2000)),
)
def test_every_policy_picks_an_allowed_rung_on_any_stream(policy, ladder, qoe, numbers):
    segment_s, buffer_target_s, rate_mbps = numbers
    stream = Stream(Ladder(kbps for kbps, _ in ladder), segment_s, 4, buffer_target_s, qoe)
    allowed = np.array([[True, *(is_allowed for _, is_allowed in ladder[1:])][::-1]])
    simulator = simulate([stepped_trace((3, rate_mbps), (2, 0))], stream, LINK_FIELDS)
    simulator.state.allowed = allowed
    assert all(allowed[0, step.rung[0]] for step in play(simulator, policy.choose)[1:])


STEADY_MBPS = np.geomspace(0.36, 6, 40)
on_each_stream = pytest.mark.parametrize(
    ("segment_s", "buffer_target_s"), [(4, 60), (4, 18), (2, 10), (2, 30), (6, 30), (4, 300)]
)


def settled_rungs(policy, traces, segment_s, buffer_target_s, fields):
    """Those of the last ten minutes in fifteen, and the highest that each link sustains."""
    stream = replace(
        ENDLESS, segment_s=segment_s, buffer_target_s=buffer_target_s, segments=900 // segment_s
    )
    played = np.array([step.rung for step in play(simulate(traces, stream, fields), policy.choose)])
    download_s = stream.ladder.bitrates_mbps * segment_s / (0.95 * STEADY_MBPS[:, None]) + 0.08
    return played[stream.segments // 3 :], (download_s <= segment_s).sum(axis=1) - 1


def switches(played):
    return (np.diff(played, axis=0) != 0).sum(axis=0)


@pytest.mark.slow
@with_and_without_counter
@on_each_stream
@pytest.mark.parametrize("policy", [EA3C, EA3C_V1], ids=["ea3c", "ea3c-v1"])
def test_on_a_steady_link_it_settles_no_lower_than_the_link_sustains(
    policy, segment_s, buffer_target_s, fields
):
    traces = [stepped_trace((100, rate)) for rate in STEADY_MBPS]
    played, sustained = settled_rungs(policy, traces, segment_s, buffer_target_s, fields)
    assert (played < sustained).mean(axis=0).max() <= 0.02
    # The guard on version 1 bounds every link. Later models are taught, which bounds their mean.
    assert (switches(played).max() if policy is EA3C_V1 else switches(played).mean()) <= 12


@pytest.mark.slow
@pytest.mark.parametrize(("segment_s", "buffer_target_s"), [(4, 60), (4, 18), (2, 10)])
@pytest.mark.parametrize("noise", [0.05, 0.15])
def test_on_a_noisy_steady_link_it_switches_about_once_a_minute(segment_s, buffer_target_s, noise):
    rng = np.random.default_rng(0)
    traces = [noisy_link(rng, np.full(900, rate), noise) for rate in STEADY_MBPS]
    taught, sustained = settled_rungs(EA3C, traces, segment_s, buffer_target_s, LINK_FIELDS)
    untaught, _ = settled_rungs(EA3C_V1, traces, segment_s, buffer_target_s, LINK_FIELDS)
    assert switches(taught).mean() <= min(12, switches(untaught).mean())
    assert (taught < sustained).mean() <= 0.05


@with_and_without_counter
def test_scaling_the_trace_and_the_ladder_by_100_changes_no_choice(fields):
    traces = [cellular_trace(seed, 300) for seed in range(5)]
    ladder_kbps = np.array([1000, 2500, 5000, 8000, 16000])
    scaled = [
        replace(
            t,
            rate_mbps=t.rate_mbps * 100,
            link={**t.link, "mac_rate_mbps": t.link["mac_rate_mbps"] * 100},
        )
        for t in traces
    ]
    chosen = rungs(traces, Stream(Ladder(ladder_kbps)), fields)
    assert len(np.unique(chosen)) > 2
    np.testing.assert_array_equal(rungs(scaled, Stream(Ladder(ladder_kbps * 100)), fields), chosen)


@pytest.mark.slow
@with_and_without_counter
@pytest.mark.parametrize(("rate_mbps", "buffer_target_s"), [(6, 60), (10, 60), (10, 30), (20, 18)])
def test_a_tenfold_drop_with_a_full_buffer_brings_no_stall(rate_mbps, buffer_target_s, fields):
    traces = [
        stepped_trace((300 + offset_s, rate_mbps), (2000, rate_mbps / 10)) for offset_s in range(4)
    ]
    stream = replace(ENDLESS, buffer_target_s=buffer_target_s)
    assert evaluate(EA3C, traces, stream, fields).stall_s.max() == 0


@with_and_without_counter
def test_after_an_outage_it_climbs_back(fields):
    steps = play(
        simulate([stepped_trace((100, 8), (90, 0), (2000, 8))], ENDLESS, fields), EA3C.choose
    )
    assert max(step.stall_s[0] for step in steps[1:]) > 10
    assert {step.rung[0] for step in steps if step.end_s[0] > 190 + 60} == {5}


@with_and_without_counter
@pytest.mark.parametrize("segment_s", [1, 2, 4])
def test_a_slow_first_byte_on_a_fast_link_does_not_hold_it_down(segment_s, fields):
    stream = replace(ENDLESS, first_byte_s=0.3, segment_s=segment_s, buffer_target_s=20)
    assert (rungs([stepped_trace((100, 50))], stream, fields)[10:] == 5).all()


def test_the_shipped_model_beats_pensieve_on_its_own_test_traces(data_dir):
    assert evaluate(EA3C, SUITES[0].traces("test"), SUITES[0].stream).qoe_mean.mean() > 0.925
