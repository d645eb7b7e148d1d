"""Each player in Chromium: stock, with RobustMPC through its adapter, and with Linkwise.

It runs in real time, as root: about three minutes for each batch of playbacks. Finished ones are
kept in --out, so a run can be stopped and taken up again. Players keep their own buffer settings.
Scores come from what the page showed: the picture's height in the middle of each segment, and the
time for which the playhead stood still.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np

from agent.web.demo.media import PLAYERS, make_video, rung_height, video_arguments
from benchmarks.browser_bed import SEGMENT_S, SEGMENTS, Job, Seen, play_at_once
from benchmarks.datasets import SUITES, WIDE_LADDER, Part, commuters, drivers, sites, windows
from benchmarks.report import as_difference, as_percent, model_parser, print_table
from modem_bridge.traces import Trace
from modem_bridge.traces.synthetic import stepped_trace
from modem_bridge.traces.trace import Floats
from offline_models.intervals import bootstrap_interval
from offline_models.playback.qoe import segment_qoe

_SCALE = 0.2  # of the 1-40 Mbit/s ladder and of the LTE rates, to spare the CPU
_LADDER_MBPS = WIDE_LADDER.bitrates_mbps * _SCALE
_BASE_HEIGHT, _WINDOW_S = 36, 200
_STOCK, _OURS, _OWN_WATCHDOG = "stock", "Linkwise", "Linkwise, own watchdog"
_QUEUES_KB = (150, 500)  # traces take them in turn
_TIMER_NOISE_S = 0.1  # in the stall time that a page measures
_DROP_AT_S = 20
# Whether a drop stalls depends on the moment in a download at which it comes, so each is tried.
_DROPS = [
    replace(stepped_trace((at_s, mbps), (1000, mbps / 10)), name=f"{mbps} Mbit/s for {at_s} s")
    for mbps in (6, 12)
    for at_s in range(_DROP_AT_S, _DROP_AT_S + SEGMENT_S)
]
_ARMS: dict[str, Mapping[str, object] | None] = {
    _STOCK: None,
    "RobustMPC": {"policy": "robust-mpc"},
    _OURS: {},
    _OWN_WATCHDOG: {"rescue": False},
}

Results = dict[tuple[str, str, str], Seen | None]  # by trace, player and arm


def choose_traces(part: Part, each: int) -> list[Trace]:
    """Evenly spaced stretches of 3G, LTE and driving, of those with a mean within the ladder."""
    on_the_road = [own for own in commuters(part) if own.name == "car"] + drivers(part)[1:]
    kinds = {"3G": SUITES[0].traces(part), "LTE": sites(part), "Driving": on_the_road}
    chosen: list[list[Trace]] = []
    for kind, traces in kinds.items():
        scale = 1 if kind == "3G" else _SCALE
        usable = [
            replace(
                own,
                name=f"{kind} {Path(own.name).name} #{number}",
                rate_mbps=own.rate_mbps * scale,
                link={},
            )
            for number, own in enumerate(windows(traces, _WINDOW_S, most=20))
            if 2 * _LADDER_MBPS[0] < own.mean_mbps * scale < _LADDER_MBPS[-1]
        ]
        chosen.append([usable[int((place + 0.5) * len(usable) / each)] for place in range(each)])
    return [trace for trio in zip(*chosen, strict=True) for trace in trio]


def has_collapse(trace: Trace) -> bool:
    """Within the video, four seconds carry under a quarter of the rate of the twelve before."""
    ends_s, sent_mbit = trace.period_s.cumsum(), (trace.period_s * trace.rate_mbps).cumsum()
    sent = np.interp(
        np.arange(min(SEGMENT_S * SEGMENTS, ends_s[-1])), [0, *ends_s], [0, *sent_mbit]
    )
    before_mbps, after_mbps = (sent[12:-4] - sent[:-16]) / 12, (sent[16:] - sent[12:-4]) / 4
    return bool((after_mbps < before_mbps / 4).any())


def score(seen: Seen | None) -> tuple[float, ...]:
    """QoE per segment, Mbit/s, stall s, start-up s, switches and rescues."""
    if seen is None or None in seen["heights"]:
        raise SystemExit("a playback did not end, or was not seen whole; use an idle machine")
    heights = [rung_height(rung, _BASE_HEIGHT) for rung in range(len(_LADDER_MBPS))]
    mbps = _LADDER_MBPS[[heights.index(height) for height in seen["heights"]]]
    stall_s = seen["stall_s"]
    qoe = segment_qoe(mbps[1:], mbps[:-1], stall_s / (SEGMENTS - 1), _LADDER_MBPS[-1], 1)
    switches = int(np.count_nonzero(np.diff(mbps)))
    return qoe.mean(), mbps[1:].mean(), stall_s, seen["startup_s"], switches, seen["rescues"]


def comparison(
    results: Results, traces: Sequence[Trace], players: Sequence[str], arms: Sequence[str]
) -> Iterator[list[str]]:
    def scores(own_players: Sequence[str], arm: str) -> Floats:
        """[trace, figure], as the mean over the players."""
        table = [[score(results[t.name, player, arm]) for player in own_players] for t in traces]
        return np.mean(table, axis=1)

    for name, own_players in [*((player, [player]) for player in players), ("all", players)]:
        ours = scores(own_players, _OURS)
        for arm in arms:
            own = scores(own_players, arm)
            lead = ours - own
            against = [
                as_percent(bootstrap_interval(lead[:, 0]), own[:, 0].mean()),
                f"{lead[:, 0].min():+.2f}",
                as_difference(bootstrap_interval(lead[:, 2]), 1),
            ]
            means = (
                f"{mean:.{digits}f}"
                for mean, digits in zip(own.mean(axis=0), (2, 2, 1, 1, 1, 1), strict=True)
            )
            yield [name, arm, *means, *(against if arm != _OURS else [""] * 3)]


def margins(results: Results, players: Sequence[str]) -> Iterator[list[str]]:
    """From the drop until shortly before the video's end, where every buffer runs down."""
    span = slice(_DROP_AT_S // SEGMENT_S, SEGMENTS - 6)
    for player in players:
        for arm in (_STOCK, _OURS):
            played = [results[drop.name, player, arm] for drop in _DROPS]
            stalls_s = np.array([score(seen)[2] for seen in played])
            buffers_s = np.array([seen["buffers_s"][span] for seen in played if seen])
            yield [
                player,
                arm,
                f"{np.count_nonzero(stalls_s > _TIMER_NOISE_S)} of {len(stalls_s)}",
                f"{stalls_s.max():.1f}",
                f"{buffers_s.min():.1f}, {np.median(buffers_s):.1f}",
            ]


def play_missing(
    wanted: Sequence[tuple[Trace, str, str]], options: argparse.Namespace
) -> Results | None:
    """None if --batches ran out first."""
    lines = options.out.read_text().splitlines() if options.out.exists() else []
    results: Results = {tuple(key): seen for key, seen in map(json.loads, lines)}
    missing = [own for own in wanted if (own[0].name, *own[1:]) not in results]
    batches = [missing[at : at + options.at_once] for at in range(0, len(missing), options.at_once)]
    queue_kb = dict(zip(dict.fromkeys(own[0].name for own in wanted), cycle(_QUEUES_KB)))
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        if batches:
            # With sound, Chromium's playhead runs on over a frozen picture.
            make_video(
                Path(folder),
                video_arguments(list(_LADDER_MBPS * 1000), SEGMENT_S, SEGMENTS, audio=False),
            )
        for batch in batches[: options.batches]:
            jobs = [
                Job(trace, queue_kb[trace.name], player, _ARMS[arm]) for trace, player, arm in batch
            ]
            played = play_at_once(jobs, Path(folder), options.model)
            with options.out.open("a") as out:
                for (trace, player, arm), seen in zip(batch, played, strict=True):
                    results[trace.name, player, arm] = seen
                    print(json.dumps([[trace.name, player, arm], seen]), file=out)
    return None if options.batches is not None and len(batches) > options.batches else results


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("--traces", type=int, default=9, help="a third each of 3G, LTE and driving")
    parser.add_argument("--players", nargs="+", choices=PLAYERS, default=list(PLAYERS))
    parser.add_argument("--at-once", type=int, default=24)
    parser.add_argument("--batches", type=int, help="stop after this many")
    parser.add_argument("--out", type=Path, default=Path("runs/browser.jsonl"))
    options = parser.parse_args()
    traces, players = choose_traces(options.part, max(options.traces // 3, 1)), options.players
    collapsing = list(filter(has_collapse, traces))
    main_arms = [arm for arm in _ARMS if arm != _OWN_WATCHDOG]
    plan = ((_DROPS, (_STOCK, _OURS)), (traces, main_arms), (collapsing, [_OWN_WATCHDOG]))
    wanted = [
        (t, player, arm) for own, arms in plan for t in own for player in players for arm in arms
    ]
    if (results := play_missing(wanted, options)) is None:
        print(f"More batches are left. Run it again with --out {options.out}.")
        return

    header = ["Player", "Choice", "QoE", "Mbit/s", "Stall s", "Start-up s", "Switches", "Rescues"]
    header += ["Linkwise's lead", "On its worst trace", "Its extra stall s"]
    missed = sum(seen["missed"] for seen in results.values() if seen)
    print(f"{len(traces)} traces. Replies that came too late: {missed}.")
    print_table(header, comparison(results, traces, players, main_arms))
    if collapsing:
        print(f"\nThe {len(collapsing)} traces with a collapse:")
        print_table(
            header, comparison(results, collapsing, players, (_STOCK, _OWN_WATCHDOG, _OURS))
        )
    print(f"\n{len(_DROPS)} tenfold drops (synthetic):")
    print_table(header, comparison(results, _DROPS, players, (_STOCK, _OURS)))
    figures = ["Playbacks that stalled", "Longest stall s", "Least and median buffer s"]
    print_table(["Player", "Choice", *figures], margins(results, players))


if __name__ == "__main__":
    main()
