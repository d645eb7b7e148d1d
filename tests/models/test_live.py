"""The live simulator against cases worked by hand, its reader, and its learners."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import linkwise, linkwise_json, randomised, write_live_video, write_trace

from modem_bridge.errors import InputError
from modem_bridge.traces import read_traces
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.card import NetworkShape
from offline_models.live.baselines import TUNED_RULES
from offline_models.live.evaluation import evaluate_live
from offline_models.live.simulator import LiveSimulator
from offline_models.live.stream import PRESETS, Level, served_stream
from offline_models.live.video import Broadcast, LiveVideo, read_broadcast, synthetic_video
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.storage import as_policy
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import field_mask
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy
from offline_models.simulation.future_link import build_foresight
from offline_models.simulation.links import Links, TraceBank
from offline_models.training.live_methods import LIVE_METHODS, live_validator
from offline_models.training.loop import train
from offline_models.training.papers.tclivi import double_q_target, multi_step_returns
from offline_models.training.recipe import Run
from offline_models.training.rollout import to_batch

LADDER = Ladder((500, 1000))
# Two frames of a second each to a segment. Frame n reaches the CDN at n seconds.
EVEN = LiveVideo("even", np.arange(400.0), np.ones((400, 2)), 2)
NO_RULES = Level(0, 0.1, 100)


def hand_stream(level=NO_RULES, **changes):
    stream = PRESETS["challenge"](Broadcast(EVEN, LADDER, 2.0))
    return replace(stream, **{"levels": (level, NO_RULES), "skip_above_s": np.inf, **changes})


def simulator(streams, *steps, behind_s=None, buffer_s=0.0):
    count = len(streams)
    bank = TraceBank([stepped_trace(*steps)])
    links = Links(bank, np.zeros(count, int), np.tile(field_mask(()), (count, 1)))
    made = LiveSimulator(streams, links, np.zeros(count))
    if behind_s is not None:
        made.join(np.zeros(count), np.full(count, behind_s), np.full(count, float(buffer_s)))
    return made


def fetch(made, rung=1, level=0):
    step = made.step(np.array([rung * 2 + level]))
    return type(step)(*(values[0] for values in step))


def test_a_frame_is_waited_for_and_the_wait_is_no_download_time():
    made = simulator([hand_stream()], (999, 4), behind_s=0, buffer_s=2)
    step = fetch(made)  # 0.25 s, a wait of 0.75 s, 0.25 s
    assert (step.end_s, step.stall_s) == pytest.approx((1.25, 0))
    assert made.state.buffer_s[0] == pytest.approx(2.75)
    assert made.state.rate_history_mbps[0, -1] == pytest.approx(4)


@pytest.mark.parametrize(
    ("level", "rate"), [(Level(9, 9, 20), 0.95), (Level(1, 2, 20), 1), (Level(1, 2, 3), 1.05)]
)
def test_playback_slows_below_one_threshold_and_speeds_above_the_other(level, rate):
    made = simulator([hand_stream(level)], (999, 4), behind_s=0, buffer_s=5)
    fetch(made)
    assert made.state.buffer_s[0] == pytest.approx(5 + 2 - 1.25 * rate)


@pytest.mark.parametrize(("target_s", "stall_s"), [(1, 1.5 + 1), (2, 1.5 + 2)])
def test_after_a_stall_the_player_waits_for_its_target_buffer(target_s, stall_s):
    made = simulator([hand_stream(Level(0, target_s, 99))], (999, 0.5), behind_s=9, buffer_s=0.5)
    assert fetch(made).stall_s == pytest.approx(stall_s)  # each frame takes 2 s


def test_start_up_is_a_stall():
    assert fetch(simulator([hand_stream(Level(0, 2, 99))], (999, 4))).stall_s == pytest.approx(1.25)


def test_latency_is_the_frames_that_wait_plus_the_buffer():
    made = simulator([hand_stream()], (999, 4), behind_s=3, buffer_s=2)
    # Four frames are at the CDN. After each download: 3 + 2.75, then 2 + 3.5.
    assert fetch(made).latency_s == pytest.approx((5.75 + 5.5) / 2)
    assert made.state.latency_s[0] == pytest.approx(5.5)


@pytest.mark.parametrize(("behind_s", "buffer_s", "skipped_s"), [(3, 2, 1), (0, 9, 0), (2, 0.5, 0)])
def test_a_skip_needs_both_high_latency_and_the_next_key_frame(behind_s, buffer_s, skipped_s):
    made = simulator([hand_stream(skip_above_s=4)], (999, 4), behind_s=behind_s, buffer_s=buffer_s)
    step = fetch(made)
    assert (step.skipped_s, step.fetched_s) == (skipped_s, 2 - skipped_s)


@pytest.mark.parametrize(
    ("preset", "latency_weight", "skip_cost"), [("challenge", 0.01, 0.5), ("paper", 0.005, 0)]
)
def test_the_score_is_the_published_sum(preset, latency_weight, skip_cost):
    stream = replace(PRESETS[preset](Broadcast(EVEN, LADDER, 2.0)), levels=(NO_RULES,) * 2)
    step = fetch(simulator([stream], (999, 0.5), behind_s=9, buffer_s=0.5))
    # One frame comes, after a stall of 1.5 s, at a latency of 11 + 1 s. The other is skipped.
    stall_cost = 1.5 * {"challenge": 1.85, "paper": 1.5}[preset]
    latency_cost = 25 * latency_weight * 12  # this frame is as long as 25 published ones
    assert 2 * step.qoe == pytest.approx(1 - stall_cost - latency_cost - skip_cost - 0.02 * 0.5)


def test_a_whole_segment_is_asked_for_once_complete_and_fills_the_buffer_at_once():
    stream = served_stream(Stream(LADDER, 2, first_byte_s=0.1), chunked=False, video=EVEN)
    made = simulator([stream], (999, 4 / 0.95), behind_s=0, buffer_s=1)
    step = fetch(made)  # a wait of 1 s, 0.1 s to the first byte, 0.5 s; slowed throughout
    assert (step.end_s, step.stall_s) == pytest.approx((1.6, 1.6 - 1 / 0.95))
    assert made.state.buffer_s[0] == pytest.approx(2)
    assert made.state.download_history_s[0, -1] == pytest.approx(0.6)


def broadcast(seed=0):
    video = synthetic_video(np.random.default_rng(seed), np.ones(200), 10)
    return Broadcast(video, Ladder((2000, 5000, 10_000, 20_000)), 2.0)


@pytest.mark.slow
def test_players_in_a_batch_fare_as_they_would_alone():
    streams = [PRESETS[name](broadcast(seed)) for seed, name in enumerate(PRESETS)]
    streams.append(
        served_stream(Stream(streams[0].ladder, 1), chunked=False, video=streams[0].video)
    )
    pairs = list(product([cellular_trace(1, 90), cellular_trace(2, 60, fade_every_s=20)], streams))
    policy = load_policy("tclivi", inputs=["live"])
    alone = [evaluate_live(policy, [pair]).qoe_sum[0] for pair in pairs]
    assert evaluate_live(policy, pairs).qoe_sum == pytest.approx(alone)


@pytest.mark.parametrize("inputs", ["live", "live-frames"])
def test_inputs_see_no_future_and_onnx_agrees_with_torch(inputs):
    shape = NetworkShape(inputs=inputs, history_length=48 if "frames" in inputs else 8, stride=2)
    features = []
    for later_mbps in (1, 50):
        made = simulator([PRESETS["paper"](broadcast())], (20, 9), (999, later_mbps))
        while made.clock_s[0] < 15:
            fetch(made, 2)
        features.append(shape.features(made.state))
    assert all(np.array_equal(*pair) for pair in zip(*features, strict=True))
    network = randomised(Progressive(randomised(Backbone(shape)), "otpv", NetworkShape(width=8)))
    expected = network.logits(to_batch(features[0], build_foresight(made), torch.device("cpu")))
    assert as_policy(network).scores(features[0]) == pytest.approx(
        expected.detach().numpy(), abs=1e-3
    )


def test_the_frame_history_holds_the_newest_frames_that_were_fetched():
    made = simulator([hand_stream(skip_above_s=4)], (999, 4), behind_s=2, buffer_s=2)
    fetch(made, rung=0)  # one frame, and a skip
    fetch(made, rung=1)
    assert made.state.frames[0, -1, -4:].tolist() == [0, 0.5, 1, 1]


def test_multi_step_returns_end_in_the_critics_value():
    reward, value = torch.tensor([[1.0], [2], [4]]), torch.tensor([[9.0], [9], [8], [16]])
    assert multi_step_returns(reward, value, 0.5, 2).flatten().tolist() == [4, 8, 12]


def test_double_q_takes_the_action_from_one_network_and_its_value_from_the_other():
    chosen_by, rated_by = torch.tensor([[1.0, 5]]), torch.tensor([[9.0, 4]])
    assert double_q_target(torch.tensor([1.0]), chosen_by, rated_by, 0.5).tolist() == [3]


@pytest.mark.slow
@pytest.mark.parametrize("method", LIVE_METHODS)
def test_each_learner_comes_near_the_rung_that_each_link_sustains(method, tmp_path):
    # The ladder is ten times the paper's, so stalls, skips and latency must all cost more. With
    # only latency dearer, a rung that the link cannot carry scores as well as the right one.
    costs = {"qoe": Qoe("linear", 7.5, 0.01), "skip_weight": 2.5, "latency_weights": (1, 1)}
    streams = [replace(PRESETS["paper"](broadcast()), **costs)]
    traces = [stepped_trace((200, mbps)) for mbps in (2.6, 3, 6.5, 7, 13, 14, 26, 30)]
    scenarios, _, recipe = LIVE_METHODS[method](traces, traces, streams)
    recipe = replace(recipe, players=40, validations=1, rule=replace(recipe.rule, minibatch=80))
    validate = live_validator(traces, streams, most_s=100)
    done = train(scenarios[:1], validate, recipe, Run(tmp_path, iterations=12))
    ideal, fixed = (
        validate(SimpleNamespace(choose=lambda _, rungs=rungs: 2 * np.array(rungs)))
        for rungs in ([0, 0, 1, 1, 2, 2, 3, 3], [0] * 8)  # no other fixed rung scores as well
    )
    assert done.validation_scores[-1] > fixed + 2 / 3 * (ideal - fixed) > fixed + 4


def test_backward_stamps_wait_for_the_frames_before_them(tmp_path):
    folder = write_live_video(tmp_path, edit=lambda text: text.replace("\n0.12\t", "\n0.01\t"))
    read = read_broadcast(folder)
    assert (read.ladder.bitrates_kbps, read.segment_s) == ((500, 1200), 0.4)
    assert read.video.arrival_frames[:5] == pytest.approx([0, 1, 2, 2, 4])


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: "\ufefftime,bits,key\r\n" + text.replace("\t", ",").replace("\n", "\r\n"),
        lambda text: text.replace("\t", ";").replace(".", ",") + "\n\n",
        lambda text: "# frames\n-0.04 900 0\n" + text.replace("\t", "  "),
    ],
)
def test_a_frame_trace_as_people_save_it_reads_like_a_clean_one(tmp_path, edit):
    clean, saved = (
        read_broadcast(write_live_video(tmp_path / name, **options)).video
        for name, options in (("clean", {}), ("saved", {"edit": edit}))
    )
    assert np.array_equal(clean.relative_size, saved.relative_size)
    assert np.array_equal(clean.arrival_frames, saved.arrival_frames)


@pytest.mark.parametrize("number", [1, 4])
@pytest.mark.parametrize(
    "line", ["0.1 900", "0.1 big 0", "0.1 -5 0", "0.1 900 2", "0.1 nan 0", "n/a 900 1"]
)
def test_a_malformed_frame_trace_is_refused_with_its_line(tmp_path, number, line):
    def edit(text):
        lines = text.split("\n")
        return "\n".join([*lines[: number - 1], line, *lines[number:]])

    with pytest.raises(InputError, match=rf"frame_trace_0: line {number}:"):
        read_broadcast(write_live_video(tmp_path, edit=edit))


def test_a_stray_copy_of_a_rung_is_refused(tmp_path):
    (write_live_video(tmp_path) / "frame_trace_0.bak").write_text("")
    with pytest.raises(InputError, match="same frame_trace number"):
        read_broadcast(tmp_path)


def test_the_real_videos_read_as_their_source_describes(data_dir):
    read = read_broadcast(data_dir / "aitrans/video_trace/Fengtimo_2018_11_3")
    assert (read.ladder.bitrates_kbps, read.segment_s) == ((500, 850, 1200, 1850), 2)
    assert len(read.video.arrival_frames) == 119_850
    assert np.diff(read.video.arrival_frames).min() == 0


@pytest.mark.slow
def test_the_shipped_model_beats_the_tuned_rules_on_unseen_traces(data_dir):
    traces = [
        data_dir / "aitrans/network_trace" / name for name in ("fixed/19", "low/29", "medium/19")
    ]
    stream = PRESETS["challenge"](read_broadcast(data_dir / "aitrans/video_trace/YYF_2018_08_12"))
    pairs = [(trace, stream) for trace in read_traces(traces)]
    ours, *rules = (
        evaluate_live(policy, pairs, most_s=600).qoe_mean.mean()
        for policy in (load_policy("tclivi", inputs=["live"]), *TUNED_RULES["challenge"].values())
    )
    assert ours > max(rules)


@pytest.mark.slow
def test_the_commands_train_a_model_and_score_it(tmp_path):
    trace = write_trace(tmp_path / "link", stepped_trace(*[(5, 0.8), (5, 2)] * 3))
    video, model = ("--video", write_live_video(tmp_path / "video")), tmp_path / "model"
    linkwise(
        "live", "train", trace, *video, "--out", model, "--iterations", 1, "--set", "players=8"
    )
    names = ["tclivi", "bb", "mpc", str(model)]
    report = linkwise_json("live", "eval", trace, *video, *(f"--policy={name}" for name in names))
    assert list(report["policies"]) == names
    for scores in report["policies"].values():
        assert scores["traces"] == 1 and 0.5 <= round(scores["bitrate_mbps"], 6) <= 1.2
        assert 0 < scores["latency_s"] < 5
    assert "on-demand" in linkwise("live", "eval", trace, *video, "--policy=ea3c", status=2).stderr
    assert "live" in linkwise("eval", trace, "--policy", model, status=2).stderr
