"""Switches and QoE on synthetic steady links with noise, against RobustMPC."""

from collections.abc import Iterator

import numpy as np

from benchmarks.report import model_parser, print_table
from benchmarks.synthetic_links import noisy_link
from offline_models.evaluation import evaluate
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream, Transport
from offline_models.policies.catalog import RULES, load_policy

_VIDEO_S = 300


def steady_rows(model: str) -> Iterator[list[str]]:
    rng, policies = np.random.default_rng(1), (load_policy(model), RULES["robust-mpc"])
    for segment_s, buffer_s in ((2, 10), (4, 18), (4, 60)):
        stream = Stream(
            segment_s=segment_s,
            segments=_VIDEO_S // segment_s,
            buffer_target_s=buffer_s,
            length_known=False,
        )
        for noise in (0.05, 0.15):
            traces = [noisy_link(rng, np.full(400, r), noise) for r in np.geomspace(0.4, 6, 40)]
            ours, rule = (evaluate(policy, traces, stream, LINK_FIELDS) for policy in policies)
            yield [
                f"{segment_s} s, {buffer_s} s, {noise:.0%}",
                *(f"{s.switches.mean():.1f}, {s.switches.max():.0f}" for s in (ours, rule)),
                *(f"{s.qoe_mean.mean():.3f}" for s in (ours, rule)),
            ]


def policer_rows(model: str) -> Iterator[list[str]]:
    """A 20 Mbit/s link that falls to 1.5 Mbit/s after a burst of 3 to 8 MB."""
    rng = np.random.default_rng(1)
    traces = [noisy_link(rng, np.full(400, 20.0), 0.1) for _ in range(4)]
    transports = [Transport(150, True, 1.5, kb) for kb in np.linspace(3000, 8000, 8)]
    for name, rescue in (("ea3c-v1", False), (model, False), (model, True)):
        policy = load_policy(name)
        streams = [Stream(buffer_target_s=18, rescue=rescue, transport=t) for t in transports]
        scores = [evaluate(policy, traces, stream, LINK_FIELDS) for stream in streams]
        qoe, stall_s = np.mean([(s.qoe_mean, s.stall_s) for s in scores], axis=(0, 2))
        yield [name + ", rescue" * rescue, f"{qoe:.3f}", f"{stall_s:.2f}"]


def main() -> None:
    model = model_parser(__doc__).parse_args().model
    header = ["Segment, buffer, noise", "Switches in 5 minutes: mean, most", "robust-mpc's"]
    print_table([*header, "QoE", "robust-mpc's"], steady_rows(model))
    print_table(["Behind a policer", "QoE", "Stall, s"], policer_rows(model))


if __name__ == "__main__":
    main()
