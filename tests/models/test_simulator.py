import csv
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.datasets import SUITES
from modem_bridge.errors import InputError
from modem_bridge.traces import Trace, read_trace
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.evaluation import PLAN, evaluate
from offline_models.intervals import bootstrap_interval
from offline_models.playback.features import build_features
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.playback.video import read_video
from offline_models.policies.catalog import RULES, load_policy
from offline_models.simulation.episodes import play, play_and_score, simulate

ROUND = Stream(Ladder([950, 1900, 3800]), buffer_target_s=9)  # 1, 2 and 4 Mbit/s on the wire


def step(simulator, rung):
    return simulator.step(np.array([rung]))


def test_a_hand_worked_session():
    simulator = simulate([stepped_trace((2, 2), (3, 0), (100, 8))], ROUND)
    first = step(simulator, 1)  # 4 Mbit by 2 s, an outage until 5 s, then 4 Mbit in 0.5 s
    assert first.download_s == pytest.approx(5.58)
    second = step(simulator, 2)
    assert (second.download_s, second.buffer_s) == pytest.approx((2.08, 5.92))
    assert second.qoe == pytest.approx(3.8 - 1.9)
    third = step(simulator, 0)  # 9.34 s is over the target, so it waits half a second
    assert (third.idle_s, third.buffer_s) == pytest.approx((0.5, 8.84))
    assert simulator.clock_s == pytest.approx(8.5)


def test_a_stall_is_the_download_time_beyond_the_buffer():
    simulator = simulate([stepped_trace((10, 2))], ROUND)
    step(simulator, 1)
    stalled = step(simulator, 2)
    assert stalled.stall_s == pytest.approx(4.08)
    assert stalled.qoe == pytest.approx(3.8 - 3.8 * 4.08 - 1.9)


def walk(periods, lead_in_s, start_s, size_mbit):
    """The end of a transfer, found one period at a time."""
    now_s = 0.0
    for lap in itertools.count():
        for index, (period_s, rate_mbps) in enumerate(periods):
            end_s = now_s + period_s + (lead_in_s if lap and not index else 0)
            usable_s = max(end_s - max(now_s, start_s), 0)
            if usable_s * rate_mbps > size_mbit:
                return max(now_s, start_s) + size_mbit / rate_mbps
            size_mbit, now_s = size_mbit - usable_s * rate_mbps, end_s
    return None


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 0.37, 1.1, 4.3]), st.sampled_from([0, 0.71, 13.3])),
        max_size=6,
    ),
    st.sampled_from([0, 2.9]),
    st.floats(0, 40),
)
def test_transfers_match_a_plain_walk_through_outages_and_laps(periods, lead_in_s, start_s):
    periods = [(0.83, 1.7), *periods]
    trace = replace(stepped_trace(*periods), lead_in_s=lead_in_s)
    links = simulate([stepped_trace((5, 5)), trace], ROUND).links.of(1)
    finish_s = links.finish_s(np.array([[start_s]]), np.array([[np.pi * 3]]))
    assert finish_s[0, 0] == pytest.approx(walk(periods, lead_in_s, start_s, np.pi * 3))


def test_players_in_a_batch_do_not_affect_each_other():
    traces, policy = [cellular_trace(seed, 100 + seed) for seed in range(4)], load_policy("ea3c")
    stream = Stream(Ladder([1000, 5000, 16000]))
    alone = [evaluate(policy, [trace], stream).qoe_mean[0] for trace in traces]
    assert evaluate(policy, traces, stream).qoe_mean == pytest.approx(alone)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ea3c", *RULES])
@pytest.mark.parametrize("cut", [5, 17, 30])
def test_changing_a_trace_after_a_decision_never_changes_it(name, cut):
    trace, stream = (
        cellular_trace(1, 400),
        Stream(Ladder([1000, 4000, 9000, 16000]), buffer_target_s=14),
    )
    policy = load_policy(name)

    def run(over):
        simulator, seen = simulate([over], stream, LINK_FIELDS), []

        def choose(state):
            seen.append((simulator.clock_s[0], build_features(state, 8), policy.choose(state)))
            return seen[-1][2]

        play(simulator, choose)
        return seen

    original = run(trace)
    now_s = original[cut][0]
    # The period under way is split: its radio values are not known yet, its past rate is.
    split = int(now_s)
    period_s = np.insert(trace.period_s, split, now_s - split)
    period_s[split + 1] -= period_s[split]
    rate_mbps = np.insert(trace.rate_mbps, split, trace.rate_mbps[split])
    rate_mbps[split + 1 :] *= 0.1
    link = {key: np.insert(values, split, np.nan) for key, values in trace.link.items()}
    for values in link.values():
        values[split + 1 :] = 1
    changed = run(Trace("changed", "test", period_s, rate_mbps, link))

    for (_, features, rung), (_, same_features, same_rung) in zip(
        original[: cut + 1], changed, strict=False
    ):
        assert rung == same_rung
        for part, same_part in zip(features, same_features, strict=True):
            np.testing.assert_allclose(part, same_part, atol=1e-5)
    assert not np.allclose(original[cut + 1][1].rows, changed[cut + 1][1].rows)


def test_the_plan_matches_exhaustive_search_on_a_short_video():
    stream = replace(ROUND, segments=7)
    trace = stepped_trace((7, 5), (9, 0.6), (5, 3), (4, 0), (20, 6))
    every = np.array(list(itertools.product(range(3), repeat=6))).T
    simulator = simulate([trace] * every.shape[1], stream)
    best = play_and_score(simulator, lambda state: every[state.downloads - 1]).qoe_mean.max()
    assert evaluate(PLAN, [trace], stream).qoe_mean[0] == pytest.approx(best)


def test_qoe_presets():
    ladder = Ladder([4000, 1000, 2000])
    assert Qoe().utilities(ladder).tolist() == [1, 2, 4]
    assert Qoe().stall_weight_for(ladder) == 4
    assert Qoe("log").utilities(ladder) == pytest.approx(np.log([1, 2, 4]))
    assert Qoe("hd").utilities(Ladder(range(1, 7))).tolist() == [1, 2, 3, 12, 15, 20]
    assert Qoe("vr", stall_weight=0).stall_weight_for(ladder) == 0


def test_video_sizes_are_ordered_by_the_bitrate_in_their_names(tmp_path):
    (tmp_path / "a_1050k").write_text("bytes\r\n500\r\n600\r\n")
    (tmp_path / "b_235k").write_text("100\n\n120\n")
    video = read_video(tmp_path)
    assert video.sizes_bytes.tolist() == [[100, 500], [120, 600]]
    assert video.ladder == Ladder([235, 1050])
    (tmp_path / "b_235k").write_text("100\n0\n")
    with pytest.raises(InputError, match="b_235k: line 2"):
        read_video(tmp_path)


def test_pieces_of_one_run_do_not_narrow_an_interval():
    runs = np.random.default_rng(0).normal(size=10)
    whole = bootstrap_interval(runs)
    pieces = bootstrap_interval(runs.repeat(20), np.arange(10).repeat(20).tolist())
    assert pieces == pytest.approx(whole)


def test_the_published_check_rows(data_dir):
    simulator = simulate([read_trace(data_dir / "pensieve/test/norway_bus_1")], SUITES[0].stream)
    for rung, download_ms, buffer_s, qoe in (
        (1, 887.2836624630917, 4.0, -3.065319748591294),
        (0, 379.78362300194965, 7.620216376998051, -0.15),
        (1, 766.9803064316163, 10.853236070566433, 0.3),
    ):
        result = step(simulator, rung)
        measured = result.download_s[0] * 1000, result.buffer_s[0], result.qoe[0]
        assert measured == pytest.approx((download_ms, buffer_s, qoe), abs=1e-9)


@pytest.mark.parametrize(("name", "mean"), [("bb", 0.639217), ("bola", 0.817681)])
def test_every_trace_matches_the_published_score(data_dir, name, mean):
    traces = SUITES[0].traces("test")
    with (data_dir / "pensieve/published_qoe.csv").open() as file:
        published = {row["trace"]: float(row[name]) for row in csv.DictReader(file)}
    qoe = evaluate(RULES[name], traces, SUITES[0].stream).qoe_mean
    assert len(traces) == 142
    assert qoe == pytest.approx([published[Path(trace.name).name] for trace in traces], abs=1e-8)
    assert qoe.mean() == pytest.approx(mean, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "mean"), [("rate", 0.7450), ("robust-mpc", 0.8955)])
def test_the_other_rules_match_an_independent_implementation(data_dir, name, mean):
    qoe = evaluate(RULES[name], SUITES[0].traces("test"), SUITES[0].stream).qoe_mean
    assert qoe.mean() == pytest.approx(mean, abs=1e-4)
