"""Trial reports: false finds with identical arms, power with different ones, and their cost."""

import json
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from agent.settings import StoreSettings
from agent.store import Store
from agent.store.records import DecisionRow, OutcomeRow, SessionRow
from agent.trial.playbacks import Playback, Totals, read_playbacks
from agent.trial.report import build_report
from benchmarks.datasets import SUITES
from benchmarks.report import print_table
from modem_bridge.traces.trace import Floats
from offline_models.evaluation import evaluate
from offline_models.policies.catalog import load_policy

_REPEATS, _SEGMENTS = 400, 48


def share_found(qoe_by_arm: tuple[Floats, Floats], devices: int, each: int, repeats: int) -> float:
    """The share of simulated trials that claim a difference. QoE is given per trace.

    Each device draws from a stretch of the traces ranked by score, so devices differ widely.
    """
    ranked, found = np.argsort(qoe_by_arm[0]), 0
    for seed in range(repeats):
        rng, playbacks = np.random.default_rng(seed), []
        for device in range(devices):
            first = rng.integers(len(ranked) * 3 // 4)
            for index, trace in enumerate(
                rng.choice(ranked[first : first + len(ranked) // 4], each)
            ):
                arm = rng.integers(2)
                totals = Totals(segments=1, qoe=qoe_by_arm[arm][trace], watched_s=192)
                playbacks.append(Playback(str(device), "t", "ab"[arm], "", str(index), totals))
        found += build_report(playbacks)["arms"]["b"]["verdict"] in ("better", "worse")
    return found / repeats


def write_store(path: Path, decisions: int) -> None:
    now_s, stream = time.time(), json.dumps({"segment_s": 4})
    with closing(Store(path, StoreSettings(max_size_mb=1e4))) as store:
        for playback in range(decisions // _SEGMENTS):
            key, rung = f"s-{playback:09}", playback % 3
            store.add(SessionRow(key, now_s, stream, key, "t", "ab"[playback % 2], "", 4.3))
            for number in range(1, _SEGMENTS + 1):
                chosen = key, number, now_s, "wifi", 0, "rule", "bb", rung, 900
                store.add(DecisionRow(*chosen, 9, "", None, None, 0))
                fetched = key, number, now_s, rung, 900, 450_000, 1, None, 0, rung, None
                store.add(OutcomeRow(*fetched, "wifi", None, None, None, False, "{}"))
            store.flush()


def report_cost(decisions: int) -> tuple[float, float]:
    """CPU seconds, and peak MB."""
    with tempfile.TemporaryDirectory() as folder:
        write_store(path := Path(folder, "store.sqlite"), decisions)
        started_s = time.process_time()
        build_report(read_playbacks([path]))
        cpu_s = time.process_time() - started_s
        tracemalloc.start()
        build_report(read_playbacks([path]))
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return cpu_s, peak_mb


def main() -> None:
    suite = SUITES[0]
    bb, ea3c = (
        evaluate(load_policy(name), suite.traces("test"), suite.stream).qoe_mean
        for name in ("bb", "ea3c")
    )

    def rows() -> Iterator[list[object]]:
        for devices, each in ((1, 60), (5, 40), (20, 20)):
            shares = (share_found(arms, devices, each, _REPEATS) for arms in ((bb, bb), (bb, ea3c)))
            yield [devices, each, *(f"{share:.1%}" for share in shares)]

    print(f"Over all traces, ea3c - bb is {(ea3c - bb).mean():+.3f}.")
    print_table(
        ["Devices", "Playbacks each", "Finds, bb against bb", "Finds, ea3c against bb"], rows()
    )
    (small_s, small_mb), (large_s, large_mb) = report_cost(100_000), report_cost(1_000_000)
    print(
        f"\nA million decisions take {large_s / small_s:.1f} times as long as 100,000, "
        f"and {large_mb:.0f} MB against {small_mb:.0f} MB."
    )


if __name__ == "__main__":
    main()
