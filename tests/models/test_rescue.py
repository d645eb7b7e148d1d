from dataclasses import replace

import numpy as np
import pytest

from modem_bridge.traces import Trace
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.evaluation import PLAN, evaluate
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream, Transport
from offline_models.policies.catalog import RULES, load_policy
from offline_models.rescue.player_rules import DashJsRule, HlsJsRule
from offline_models.rescue.rule import DEFAULT_RULE
from offline_models.rescue.watch import DownloadWatch, Report, first_check_s
from offline_models.simulation.episodes import play, simulate
from offline_models.simulation.transport import Flows

# 1, 4 and 16 Mbit/s on the wire, so segments of 4, 16 and 64 Mbit.
STREAM = Stream(Ladder([950, 3800, 15200]), buffer_target_s=18, first_byte_s=0.1, rescue=True)
FADING = Stream(Ladder([1000, 2500, 5000, 8000, 16000]), buffer_target_s=14, rescue=True)


def behind(queue_kb):
    return replace(STREAM, transport=Transport(queue_kb))


def after_one_segment(later_mbps, stream=STREAM, buffer_s=10, fields=()):
    """The link runs at 16 Mbit/s for the first segment's second, and one more."""
    simulator = simulate([stepped_trace((2, 16), (1000, later_mbps))], stream, fields)
    simulator.step(np.array([1]))
    simulator.state.buffer_s[:] = buffer_s
    return simulator


class GivesUpAt:
    check_every_s = 0.5

    def __init__(self, elapsed_s):
        self.elapsed_s = elapsed_s

    def first_check_s(self, segment, size_mbit, buffer_s, wait_s):
        return np.full(len(size_mbit), self.elapsed_s)

    def choose(self, progress):
        return np.zeros_like(progress.rung)


class Recording:
    check_every_s, first_check_s = DEFAULT_RULE.check_every_s, DEFAULT_RULE.first_check_s

    def __init__(self):
        self.checks = []

    def choose(self, progress):
        """For one player: the checks up to the one that gives up."""
        advice = DEFAULT_RULE.choose(progress)
        for row, rung in enumerate(advice):
            self.checks.append((progress, row, rung))
            if rung != progress.rung[row]:
                break
        return advice


@pytest.mark.parametrize(("queue_kb", "wait_s"), [(0, 0.1), (500, 2), (1000, 4)])
def test_a_rescue_pays_for_the_queue_and_a_new_connection(queue_kb, wait_s):
    simulator = after_one_segment(2, behind(queue_kb))
    simulator.judge = GivesUpAt(3.1)  # by then 16 + 2 x 2 Mbit have come
    step = simulator.step(np.array([2]))
    assert (step.rung, step.abandoned, step.abandoned_s) == (0, 1, pytest.approx(3.1))
    assert step.first_byte_s == pytest.approx(wait_s + 0.1)
    assert step.download_s == pytest.approx(3.1 + wait_s + 0.1 + 2, abs=0.04)  # and slow start
    assert step.wasted_mbit == pytest.approx((20 + queue_kb * 0.008) * 0.95)
    assert step.qoe == pytest.approx(0.95 - (3.8 - 0.95))


def test_the_queue_holds_no_more_than_was_still_to_come():
    simulator = after_one_segment(2, behind(100_000))
    simulator.judge = GivesUpAt(3.1)
    assert simulator.step(np.array([2])).wasted_mbit == pytest.approx(64 * 0.95)


@pytest.mark.parametrize("judge", [DEFAULT_RULE, HlsJsRule(), DashJsRule()], ids=type)
def test_a_collapse_is_rescued_before_it_stalls(judge):
    unwatched = after_one_segment(2, replace(STREAM, rescue=False), 14).step(np.array([2]))
    simulator = after_one_segment(2, buffer_s=14)
    simulator.judge = judge
    watched = simulator.step(np.array([2]))
    assert unwatched.stall_s == pytest.approx(11.1) and unwatched.abandoned == 0
    assert watched.stall_s == 0 and watched.rung < 2


def test_a_healthy_download_is_never_checked():
    simulator = after_one_segment(16, buffer_s=17)
    simulator.judge = Recording()
    assert simulator.step(np.array([2])).rung == 2
    assert simulator.judge.checks == []


def test_a_slow_download_that_will_come_in_time_is_kept():
    simulator = after_one_segment(6, buffer_s=14)
    simulator.judge = Recording()
    step = simulator.step(np.array([2]))
    assert (step.rung, step.stall_s) == (2, 0) and len(simulator.judge.checks) > 3


@pytest.mark.parametrize(("queue_mbit", "abandoned"), [(4, 1), (60, 0)])
def test_it_keeps_a_download_whose_rest_is_already_in_the_queue(queue_mbit, abandoned):
    simulator = after_one_segment(2)
    simulator.state.queue_mbit[:] = queue_mbit
    assert min(simulator.step(np.array([2])).abandoned, 1) == abandoned


def test_it_goes_only_to_an_allowed_rung():
    simulator = after_one_segment(0.8)
    simulator.state.allowed = np.array([[False, True, True]])
    assert simulator.step(np.array([2])).rung == 1


@pytest.mark.parametrize("queue_kb", [150, 1200])
def test_the_first_byte_after_a_rescue_teaches_the_queues_depth(queue_kb):
    simulator = simulate([stepped_trace((1000, 2))], behind(queue_kb))
    simulator.judge = GivesUpAt(8)
    for _ in range(12):
        simulator.step(np.array([2]))
    assert simulator.state.queue_mbit == pytest.approx(
        queue_kb * 0.008 * 0.95, rel=0.03
    )  # of payload
    assert simulator.state.first_byte_history_s[0, -5:].max() <= 0.1


def test_what_was_given_up_measures_the_link_and_is_no_segment():
    simulator = after_one_segment(2)
    simulator.judge = GivesUpAt(3.1)
    step, state = simulator.step(np.array([2])), simulator.state
    assert (state.downloads, state.last_rung, state.was_rescued) == (2, 0, 1)
    assert state.throughput_history_mbps[0, -1] == pytest.approx(24 * 0.95 / step.download_s[0])
    assert state.last_rate_mbps == pytest.approx(2 * 0.95, rel=0.02)


@pytest.mark.parametrize("fields", [(), LINK_FIELDS], ids=["bare", "link data"])
def test_one_players_watch_gives_the_simulators_answers(fields):
    trace = cellular_trace(3, 600, fade_every_s=30)
    simulator, rescues = simulate([trace], replace(FADING, segments=120), fields), 0
    simulator.step(np.array([1]))
    while not simulator.done:
        rung = RULES["mpc"].choose(simulator.state)
        watch, judge = DownloadWatch(simulator.state, DEFAULT_RULE), Recording()
        due_s, simulator.judge = first_check_s(simulator.state, DEFAULT_RULE, int(rung[0])), judge
        simulator.step(rung)
        for seen, row, advice in judge.checks:
            assert seen.elapsed_s[row] == pytest.approx(due_s)
            known = seen.received_mbit[row], seen.elapsed_s[row], seen.buffer_s[row]
            report = Report(seen.rung[row], *known, first_byte_s=seen.first_byte_s[row])
            began_s = seen.clock_s[row] - report.elapsed_s + report.first_byte_s
            log = Flows(simulator.links, np.array([began_s]), None)
            verdict = watch.check(report, log, seen.clock_s[row])
            assert verdict.rung == advice
            gave_up = advice != report.rung
            rescues += gave_up
            due_s = verdict.check_after_s and verdict.check_after_s + due_s * (not gave_up)
    assert rescues > 5


def test_no_check_sees_the_future():
    trace = cellular_trace(3, 400, fade_every_s=30)

    def checks(over):
        simulator = simulate([over], FADING, LINK_FIELDS)
        simulator.judge = Recording()
        play(simulator, RULES["mpc"].choose)
        return [
            [seen.clock_s[row], rung, *seen.recent_mbps[row], *seen.link[row]]
            for seen, row, rung in simulator.judge.checks
        ]

    original = checks(trace)
    cut = len(original) // 2
    now_s = original[cut][0]
    split = int(now_s)
    period_s = np.insert(trace.period_s, split, now_s - split)
    period_s[split + 1] -= period_s[split]
    rate_mbps = np.insert(trace.rate_mbps, split, trace.rate_mbps[split])
    rate_mbps[split + 1 :] *= 0.2
    link = {
        key: np.concatenate([values[:split], [np.nan], np.ones(len(values) - split)])
        for key, values in trace.link.items()
    }
    changed = checks(Trace("changed", "test", period_s, rate_mbps, link))
    np.testing.assert_allclose(changed[: cut + 1], original[: cut + 1], atol=1e-6)
    assert changed[cut + 1][2] != pytest.approx(original[cut + 1][2])


def test_players_in_a_batch_are_rescued_as_they_are_alone():
    traces = [cellular_trace(seed, 300, fade_every_s=40) for seed in range(4)]
    stream = replace(FADING, transport=Transport(300, True, 9, 2000))
    alone = [evaluate(RULES["mpc"], [trace], stream) for trace in traces]
    together = evaluate(RULES["mpc"], traces, stream)
    assert together.abandoned.min() > 0
    assert together.qoe_mean == pytest.approx([each.qoe_mean[0] for each in alone])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ea3c", "ea3c-v1", "robust-mpc"])
def test_rescue_cuts_stalls_on_a_fading_link_and_stays_under_the_plan(name):
    traces, policy = [cellular_trace(0, 900, fade_every_s=70)], load_policy(name)
    stream = replace(FADING, buffer_target_s=18)
    on = evaluate(policy, traces, stream, starts=24)
    off = evaluate(policy, traces, replace(stream, rescue=False), starts=24)
    assert on.stall_s.mean() < 0.7 * off.stall_s.mean()
    assert off.qoe_mean.mean() < on.qoe_mean.mean()
    assert on.qoe_mean[0] < evaluate(PLAN, traces, stream).qoe_mean[0]
    assert 0 < on.wasted_share.mean() < 0.1 and off.wasted_share.max() == 0


@pytest.mark.parametrize(("known_mbit", "abandoned"), [(None, 1), (4.1, 0)])
def test_a_small_segment_is_rescued_unless_the_queue_is_known_to_hold_it(known_mbit, abandoned):
    stream = replace(behind(0), ladder=Ladder([150, 300, 1200]), segment_s=2)
    simulator = simulate([stepped_trace((0.04, 16), (1000, 0.25))], stream)
    simulator.step(np.array([1]))
    simulator.state.buffer_s[:] = 5
    if known_mbit:
        simulator.state.queue_mbit[:] = known_mbit
    assert simulator.step(np.array([2])).abandoned == abandoned


def test_a_short_outage_is_waited_out_while_the_buffer_is_long():
    stream = Stream(rescue=True)
    simulator = simulate([stepped_trace((3, 2), (10, 0), (1000, 2))], stream)
    simulator.step(np.array([1]))
    simulator.state.buffer_s[:] = 55
    assert simulator.step(np.array([3])).abandoned == 0
