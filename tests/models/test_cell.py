"""The channel, the schedulers and the players that share them."""

from dataclasses import replace

import numpy as np
import pytest
from support import linkwise, linkwise_json

from modem_bridge.errors import InputError
from modem_bridge.traces import read_traces
from offline_models.cell.beamforming import improve, rate_of
from offline_models.cell.channel import Channel, fading_correlation
from offline_models.cell.content import Programme, cell_stream, synthetic_videos
from offline_models.cell.rate_quality import RateQuality, fit_rate_quality
from offline_models.cell.scenario import SCENARIOS, CellScenario
from offline_models.cell.schedulers import SCHEDULERS, Downlink, SumRate
from offline_models.cell.traces import MCS_EFFICIENCIES, cell_traces
from offline_models.cell.viewing import CellResult, play_cell
from offline_models.playback.ladder import Ladder
from offline_models.playback.video import Video, read_video
from offline_models.policies.catalog import RULES, load_policy
from offline_models.simulation.episodes import Scores

SHAPES = [
    *SCENARIOS.values(),
    CellScenario(cells=3, users_per_cell=4, transmit_antennas=2, power_w=0.01),
    CellScenario(cells=2, users_per_cell=1, transmit_antennas=4, receive_antennas=3),
]


def gains_of(scenario, drops=20):
    return Channel(scenario, drops, np.random.default_rng(0)).next_slot()


def utility_of(scheduler, users):
    rng = np.random.default_rng(1)
    wants = rng.random(users) < 0.8
    if scheduler == "wmmse":
        return SumRate(wants * 1.0)
    return RateQuality(wants * rng.uniform(5, 30, users), rng.uniform(0.01, 1, users))


def programme(scenario, segments=20):
    streams = [cell_stream(video, 2, segments) for video in synthetic_videos(1, segments)]
    return Programme(streams, scenario.users)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("scenario", SHAPES)
def test_power_limits_hold_and_the_objective_never_falls(scenario, scheduler):
    gains = gains_of(scenario)
    utility, objectives = utility_of(scheduler, gains.shape[:2]), []
    for allocation in improve(gains, utility, scenario):
        power_w = (
            (np.abs(allocation.beams) ** 2).reshape(len(gains), scenario.cells, -1).sum(axis=2)
        )
        assert power_w.max() <= scenario.power_w * (1 + 1e-9)
        assert not allocation.rate_mbps[utility.gain_per_mbps(allocation.rate_mbps) == 0].any()
        objectives.append(utility.at(allocation.rate_mbps).sum(axis=1))
    assert (np.diff(objectives, axis=0) >= -1e-9).all()
    if scenario.cells > 1:
        assert objectives[-1].mean() > 1.005 * objectives[0].mean()


def test_rates_follow_the_papers_formula():
    scenario = SCENARIOS["multi"]
    gains = gains_of(scenario, 1)
    *_, found = improve(gains, SumRate(np.ones((1, 12))), scenario)
    for user in range(12):
        heard = [gains[0, user, other // 3] @ found.beams[0, other] for other in range(12)]
        covariances = [np.outer(signal, signal.conj()) for signal in heard]
        rest = sum(covariances[:user] + covariances[user + 1 :]) + np.eye(2)
        ratio = np.eye(2) + covariances[user] @ np.linalg.inv(rest) / scenario.snr_gap
        assert found.rate_mbps[0, user] == pytest.approx(
            np.log2(np.linalg.det(ratio).real), abs=1e-6
        )


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("antennas", [(1, 1), (4, 1), (3, 2)])
def test_a_single_user_reaches_the_closed_form_capacity(scheduler, antennas):
    scenario = CellScenario(
        users_per_cell=1, transmit_antennas=antennas[0], receive_antennas=antennas[1], snr_gap=1
    )
    content = programme(scenario).content(np.zeros((20, 1), int))
    served = Downlink(scenario, scheduler, 20, seed=0).serve_slot(np.ones((20, 1), bool), content)
    strongest = np.linalg.svd(gains_of(scenario)[:, 0, 0], compute_uv=False)[:, 0]
    assert served.rate_mbps[:, 0] == pytest.approx(np.log2(1 + 4 * strongest**2))


def test_with_one_antenna_no_split_of_the_power_beats_what_is_found():
    scenario = CellScenario(users_per_cell=2)
    gains = gains_of(scenario)
    *_, found = improve(gains, SumRate(np.ones((20, 2))), scenario)
    share = np.linspace(0, 1, 101)[:, None, None]
    own, snr = np.concatenate([share, 1 - share], axis=2), 4 * np.abs(gains[:, :, 0, 0, 0]) ** 2
    searched = rate_of(own * snr / (1 + (1 - own) * snr), scenario).sum(axis=2).max(axis=0)
    assert found.objective == pytest.approx(searched)


def test_fading_keeps_its_power_and_has_jakes_correlation():
    assert fading_correlation(1, 2.404826 / 2 / np.pi) == pytest.approx(0, abs=1e-6)  # J0's zero
    scenario = CellScenario(doppler_hz=2, shadowing_db=0, walking_m_per_s=0)
    channel = Channel(scenario, 50, np.random.default_rng(0))
    gains = np.array([channel.next_slot()[:, :, 0, 0, 0] for _ in range(300)])
    fading = gains / (200 / np.abs(channel.offsets_m)) ** 1.5
    assert np.mean(np.abs(fading) ** 2) == pytest.approx(1, abs=0.05)
    assert np.mean(fading[1:] * fading[:-1].conj()).real == pytest.approx(0.938, abs=0.05)


def test_the_fit_recovers_a_known_curve():
    mbps = np.array([[0.3, 0.75, 1.2, 1.85, 2.85, 3.2]])
    fit = fit_rate_quality(mbps, 12 * np.log(9 * mbps + 1))
    # The knees that it tries are 16% apart.
    assert fit.at(np.array([0.5])) == pytest.approx(12 * np.log(5.5), rel=0.01)


def test_the_fit_follows_real_vmaf(data_dir):
    video = read_video(data_dir / "comyco/videos/games/1", with_quality=True)
    mbps = video.sizes_bytes * 8 / 4e6
    error = fit_rate_quality(mbps, video.quality).at(mbps.T).T - video.quality
    assert np.sqrt(np.mean(error**2)) < video.quality.std(axis=1).mean() / 3


def test_qualities_numbered_downwards_are_put_in_order(data_dir):
    video = read_video(data_dir / "comyco/envivio", with_quality=True)
    assert (np.diff(video.quality.mean(axis=0)) > 0).all()


def test_a_missing_quality_takes_its_neighbours_and_a_bad_one_spoils_only_that_preset(tmp_path):
    for name, text in (("size", "900\n" * 3), ("vmaf", "60\nnan\n70\n")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "a_300k").write_text(text)
    assert read_video(tmp_path, with_quality=True).quality.tolist() == [[60], [65], [70]]
    (tmp_path / "vmaf/a_300k").write_text("60\ngood\n70\n")
    assert read_video(tmp_path).sizes_bytes.shape == (3, 1)
    with pytest.raises(InputError, match="line 2"):
        read_video(tmp_path, with_quality=True)


def test_unfairness_is_the_root_of_one_minus_jains_index():
    scores = Scores(*[np.array([[5.0, 5, 5, 5], [8, 0, 0, -3], [-1, -9, -5, -3]])] * 5)
    assert CellResult(scores, 0).unfairness == pytest.approx([0, 0.75**0.5, 0.75**0.5], abs=1e-6)


@pytest.mark.slow
def test_wmmse_carries_more_and_qddra_shares_it_more_evenly():
    scenario = SCENARIOS["single"]
    rates = {
        name: [t.mean_mbps for t in cell_traces(scenario, name, programme(scenario), 4, 0, 20, 1)]
        for name in SCHEDULERS
    }
    assert sum(rates["wmmse"]) > sum(rates["qddra"]) and min(rates["qddra"]) > 0.5
    assert np.std(rates["wmmse"]) > 2 * np.std(rates["qddra"])


@pytest.mark.slow
def test_users_who_rest_free_capacity_for_the_others():
    scenario = SCENARIOS["single"]
    hungry = programme(scenario, 40).streams[0]
    small = Video(np.full((40, 1), 5e3), Ladder([20]), np.full((40, 1), 50.0))
    light = replace(cell_stream(small, 2, 40), buffer_target_s=6)
    crowded, roomy = (
        play_cell(scenario, "qddra", RULES["rate"], Programme(streams, 4), 2, 0).scores.bitrate_mbps
        for streams in ([hungry], [hungry, light, light, light])
    )
    assert (roomy[:, 0] > 1.3 * crowded[:, 0]).all()


@pytest.mark.slow
def test_a_lone_viewers_stalls_are_what_the_link_forces():
    scenario = CellScenario(users_per_cell=1, bandwidth_mhz=0.2)
    video = Video(np.full((20, 1), 1e6), Ladder([4000]), np.ones((20, 1)))
    result = play_cell(
        scenario, "wmmse", RULES["bb"], Programme([cell_stream(video, 2, 20)], 1), 1, 0
    )
    # Each later segment adds 2 s of play, and the rest of the run but the first download is stall.
    stall_s = result.scores.stall_s[0, 0]
    assert result.played_s * 0.9 < stall_s + 19 * 2 < result.played_s


@pytest.mark.slow
def test_with_the_shipped_model_nobody_starves():
    scenario = SCENARIOS["single"]
    result = play_cell(scenario, "qddra", load_policy("ea3c"), programme(scenario, 30), 3, 0)
    assert result.scores.stall_s.max() < 6 and result.scores.bitrate_mbps.min() > 0.5


@pytest.mark.slow
def test_run_repeats_for_a_seed_and_plots(tmp_path):
    command = "cell", "run", "--scenario", "multi", "--policy", "bb", "--segments", 3
    report = linkwise_json(*command, "--plot", tmp_path / "cell.png")
    assert report == linkwise_json(*command) and (tmp_path / "cell.png").stat().st_size
    assert report["qoe_mean"] == pytest.approx(np.mean([u["qoe_mean"] for u in report["users"]]))
    assert len(report["users"]) == 12 and 0 < report["unfairness"] < 1


@pytest.mark.slow
def test_traces_are_marked_synthetic_and_their_fields_agree(tmp_path):
    command = "cell", "traces", "--out", tmp_path, "--duration-s", 8, "--period-s", 0.04
    linkwise(*command)
    traces = read_traces([tmp_path])
    assert len(traces) == 4 and all(trace.synthetic for trace in traces)
    link = traces[0].link
    served = link["prb"] > 0
    assert (
        np.array_equal(served, link["mac_rate_mbps"] > 0) and np.isnan(link["mcs"][~served]).all()
    )
    rate_mbps = np.log2(1 + 10 ** (link["sinr_db"] / 10) / 1.34)
    known = ~np.isnan(rate_mbps)
    assert link["mac_rate_mbps"][known] == pytest.approx(rate_mbps[known], rel=1e-4)
    assert (np.take(MCS_EFFICIENCIES, link["mcs"][known].astype(int)) <= rate_mbps[known]).all()
    assert "exists" in linkwise(*command, status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "named"),
    [
        ("--set=min_distance_m=200", "min_distance_m"),
        ("--set=power_w=nan", "power_w"),
        ("--set=unit_gain_distance_m=1e6", "unit_gain_distance_m"),
        ("--set=move_every_s=1e308", "move_every_s"),
        ("--set=users=3", "users"),
        ("--set=power_w=1e-6", "power_w"),
        ("--scheduler=fifo", "--scheduler"),
    ],
)
def test_impossible_settings_are_refused_with_the_field_named(flag, named):
    assert named in linkwise("cell", "run", flag, "--segments=2", status=2).stderr
