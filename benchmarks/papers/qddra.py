"""The QDDRA paper's six pairs of scheduler and player (docs/papers/qddra.md).

The radio network is simulated; the videos are real. The agent is tested on other channels and other
videos than it learnt from.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

from benchmarks.datasets import DATA_DIR
from benchmarks.papers.learned import by_seed, cost_of, train_seeds
from benchmarks.papers.study import Arrays, Study, seed_interval, study_parser, with_seed_range
from benchmarks.report import as_difference, print_table
from offline_models.cell.content import Programme, cell_stream
from offline_models.cell.rate_quality import fit_rate_quality
from offline_models.cell.scenario import SCENARIOS, CellScenario
from offline_models.cell.schedulers import SCHEDULERS
from offline_models.cell.traces import cell_traces
from offline_models.cell.viewing import play_cell
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.playback.video import Video, read_video
from offline_models.policies.catalog import load_policy
from offline_models.training.methods import METHODS, split_for_validation

_SEGMENT_S, _SEGMENTS = 4, 30
_DROPS = {"single": 12, "multi": 5}
_TEST_SEED, _TRAINING_SEED, _TRAINING_S, _ITERATIONS = 0, 1000, 120, 120
_SUBJECT = "qddra", "A3C"


@cache
def _videos() -> list[Video]:
    videos = (read_video(f, with_quality=True) for f in sorted(DATA_DIR.glob("comyco/videos/*/*")))
    return [video for video in videos if len(video.sizes_bytes) >= _SEGMENTS]


def _streams(videos: Sequence[Video]) -> list[Stream]:
    return [cell_stream(video, _SEGMENT_S, _SEGMENTS) for video in videos]


def _programme(cell: CellScenario, videos: Sequence[Video], seed: int) -> Programme:
    """As in the paper, a lone cell's users watch one video, and each of several cells' three."""
    drawn = np.random.default_rng(seed).permutation(len(videos))[: 3 if cell.cells > 1 else 1]
    return Programme(_streams([videos[index] for index in drawn]), cell.users)


def _train_agents(study: Study, scenario: str) -> list[Policy]:
    """As in the paper, on rates recorded once a second while every user downloads."""
    cell, videos = SCENARIOS[scenario], _videos()[::2]
    programme, streams = _programme(cell, videos, _TRAINING_SEED), _streams(videos)
    traces = [
        trace
        for scheduler in SCHEDULERS
        for trace in cell_traces(
            cell, scheduler, programme, _DROPS[scenario], _TRAINING_SEED, _TRAINING_S, 1
        )
        if trace.mean_mbps > 0.5  # a user whom WMMSE starves teaches nothing
    ]
    (practice,), validate, recipe = METHODS["qddra"](*split_for_validation(traces), streams[0])
    practice = replace(practice, streams=streams)
    agents, facts = train_seeds(
        study, f"{scenario} A3C", practice, validate, recipe, study.scaled(_ITERATIONS)
    )
    print("\nThe agent learnt from {} samples in {} CPU-s.".format(*cost_of(facts)))
    return agents


def _play(scenario: str, scheduler: str, policy: Policy) -> Arrays:
    """Each measure for each drop."""
    cell = SCENARIOS[scenario]
    programme = _programme(cell, _videos()[1::2], _TEST_SEED)
    result = play_cell(cell, scheduler, policy, programme, _DROPS[scenario], _TEST_SEED)
    return {
        "qoe": result.scores.qoe_mean.mean(axis=1),
        "unfairness": result.unfairness,
        "stall_s": result.scores.stall_s.mean(axis=1),
        "worst_stall_s": result.scores.stall_s.max(axis=1),
    }


def _compare(study: Study, scenario: str, others: Sequence[str]) -> None:
    players = {"A3C": _train_agents(study, scenario)}
    players |= {name: [load_policy(name)] for name in ("bb", "rate", *others)}
    runs = {
        (scheduler, name): by_seed(
            [
                study.once(
                    f"{scenario} {scheduler} {name.replace('/', '-')} {seed}",
                    partial(_play, scenario, scheduler, policy),
                )
                for seed, policy in enumerate(players[name])
            ]
        )
        for scheduler, name in product(SCHEDULERS, players)
    }

    def rows() -> Iterator[list[str]]:
        for pair, run in runs.items():
            cells = [f"{pair[0].upper()}, {pair[1]}"]
            for measure, digits in (("qoe", 1), ("unfairness", 3)):
                less = as_difference(seed_interval(runs[_SUBJECT][measure] - run[measure]), digits)
                cells += [with_seed_range(run[measure], digits), less * (pair != _SUBJECT)]
            yield [*cells, f"{run['stall_s'].mean():.1f}, {run['worst_stall_s'].max():.0f}"]

    less = "QDDRA with A3C, less this"
    header = "QoE (range of seeds)", less, "Unfairness", less, "Stall, s: mean, worst"
    print_table([f"{scenario}, {_DROPS[scenario]} drops", *header], rows())


def main() -> None:
    parser = study_parser(__doc__, seeds=3)
    parser.add_argument("--policy", action="append", default=[], help="play this one too")
    options = parser.parse_args()
    study = Study("qddra", options)
    mbps = np.concatenate([video.sizes_bytes for video in _videos()]) * 8 / 1e6 / _SEGMENT_S
    vmaf = np.concatenate([video.quality for video in _videos() if video.quality is not None])
    error = fit_rate_quality(mbps, vmaf).at(mbps.T).T - vmaf
    print(f"The rate-quality fit is off by {np.sqrt(np.mean(error**2)):.1f} VMAF (RMS).")
    for scenario in SCENARIOS:
        if scenario not in study.skipped:
            _compare(study, scenario, options.policy)


if __name__ == "__main__":
    main()
