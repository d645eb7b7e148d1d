"""What the device's memory of its link gains on 30 s clips. About two CPU-minutes.

An earlier clip fills the daemon's own LinkMemory, and the next starts from 2 s to 30 minutes later:
further along the same trace, or on another user's. Unlike elsewhere, the first segment is scored.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agent.replay import simulate_from
from agent.serving.link_memory import LinkMemory, Recollection, first_rung
from benchmarks.datasets import WIDE_LADDER, commuters, sites
from benchmarks.report import as_percent, model_parser, print_table
from modem_bridge.traces.trace import Floats, Trace
from offline_models.card import find_model
from offline_models.intervals import bootstrap_interval
from offline_models.playback.ladder import PENSIEVE_LADDER
from offline_models.playback.link_summary import LINK_FIELDS, SIGNAL_FIELDS
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints, Stream, Transport
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.simulation.simulator import Step

_STARTS = 256
_AGES_S = (2, 30, 300, 1800)
_NOTHING = Recollection(1.0, 1.0, np.inf)
FirstRung = Callable[[PlayerState], Ints]


class Clips(NamedTuple):
    """Per clip. QoE is per segment, the first included."""

    qoe: Floats  # with the start-up delay charged as a stall
    picture_qoe: Floats  # without that charge
    startup_s: Floats
    stall_s: Floats


def _signal_at(trace: Trace, times_s: Floats) -> list[dict[str, float]]:
    """From the last period that had ended by each time."""
    ends_s = np.cumsum(trace.period_s)
    periods = np.searchsorted(ends_s, times_s % ends_s[-1], "right") - 1
    known = {name: trace.link[name][periods] for name in SIGNAL_FIELDS if name in trace.link}
    return [
        {name: values[clip] for name, values in known.items() if not np.isnan(values[clip])}
        for clip in range(len(times_s))
    ]


class Study(NamedTuple):
    policy: OnnxPolicy
    stream: Stream

    def play(
        self, trace: Trace, starts_s: Floats, memories: Sequence[Recollection], first: FirstRung
    ) -> list[Step]:
        simulator = simulate_from(trace, self.stream, LINK_FIELDS)(starts_s.tolist())
        simulator.judge = self.policy.rescue_rule
        simulator.state.remember(*np.array(memories).T)
        steps = [simulator.step(first(simulator.state))]
        while not simulator.done:
            steps.append(simulator.step(self.policy.choose(simulator.state)))
        return steps

    def earlier_clips(self, trace: Trace) -> tuple[list[LinkMemory], Floats]:
        """What each left in a device's memory, and when its last download ended."""
        starts_s = np.arange(_STARTS) * trace.duration_s / _STARTS
        steps = self.play(trace, starts_s, [_NOTHING] * _STARTS, first_rung)
        memories = [LinkMemory() for _ in starts_s]
        for step in steps:
            transfer_s = step.download_s - step.abandoned_s - step.first_byte_s
            measured = step.end_s, step.size_mbit, transfer_s, _signal_at(trace, step.end_s)
            for memory, end_s, size_mbit, took_s, signal in zip(memories, *measured, strict=True):
                memory.note("cellular", end_s, size_mbit, took_s, signal)
        return memories, steps[-1].end_s

    def score(self, steps: Sequence[Step]) -> Clips:
        first, later = steps[0], sum(step.qoe for step in steps[1:])
        picture = (self.stream.utilities[first.rung] + later) / len(steps)
        charge = self.stream.stall_weight * first.download_s / len(steps)
        stall_s = np.sum([step.stall_s for step in steps[1:]], axis=0)
        return Clips(picture - charge, picture, first.download_s, stall_s)

    def compare(self, everyone: Sequence[Trace], *, moved: bool) -> dict[str, Floats]:
        """By way of starting, [field of Clips, user, clip]."""
        rng, ages_s = np.random.default_rng(0), np.resize(_AGES_S, _STARTS)
        earlier = [self.earlier_clips(trace) for trace in everyone]
        found: dict[str, list[Clips]] = {"Standard": [], "Lowest rung": [], "Memory": []}
        for user, trace in enumerate(everyone):
            sources = (user + moved * rng.integers(1, len(everyone), _STARTS)) % len(everyone)
            starts_s = earlier[user][1] + ages_s
            recalled = [
                earlier[other][0][clip].recall("cellular", earlier[other][1][clip] + age_s, signal)
                or _NOTHING
                for clip, (other, age_s, signal) in enumerate(
                    zip(sources, ages_s, _signal_at(trace, starts_s), strict=True)
                )
            ]
            ways: list[tuple[Sequence[Recollection], FirstRung]] = [
                ([_NOTHING] * _STARTS, first_rung),
                ([_NOTHING] * _STARTS, lambda state: 0 * state.last_rung),
                (recalled, first_rung),
            ]
            for clips, way in zip(found.values(), ways, strict=True):
                clips.append(self.score(self.play(trace, starts_s, *way)))
        return {name: np.array(clips).swapaxes(0, 1) for name, clips in found.items()}


def _rows(link: str, found: dict[str, Floats]) -> Iterator[list[object]]:
    standard = found["Standard"].mean(axis=2)
    for name, clips in found.items():
        own = clips.mean(axis=2)
        gains = [
            f"{own[field].mean():.2f}, "
            + as_percent(bootstrap_interval((own - standard)[field]), standard[field].mean())
            for field in (0, 1)
        ]
        slower_s = (own - standard)[2].max()
        startup = (
            f"{own[2].mean():.2f} ({np.median(clips[2]):.2f}, {np.quantile(clips[2], 0.95):.2f})"
        )
        yield [link, name, *gains, startup, f"{slower_s:+.2f}", f"{own[3].mean():.3f}"]


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("--ladder", choices=("wide", "standard"), default="wide")
    options = parser.parse_args()
    stream = Stream(
        WIDE_LADDER if options.ladder == "wide" else PENSIEVE_LADDER,
        segments=8,
        buffer_target_s=18,
        rescue=True,
        transport=Transport(slow_start=True),
    )
    study = Study(OnnxPolicy.load(find_model(options.model)), stream)
    everyone = sites(options.part) + commuters(options.part)
    header = ["Link", "Start", "QoE", "QoE, start-up free", "Start-up s (median, 95%)"]
    print_table(
        [*header, "Worst user's change, s", "Stall s"],
        (
            row
            for link, moved in (("Same", False), ("Another user's", True))
            for row in _rows(link, study.compare(everyone, moved=moved))
        ),
    )


if __name__ == "__main__":
    main()
