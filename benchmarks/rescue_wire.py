"""Rescue over real TCP, and the simulator's error against it. It runs in real time, as root.

The test bed is the `wire` folder beside the data. Each video plays over its own pair of network
namespaces, on a stretch of a weak site. Rates and ladder are halved, to spare the CPU.
"""

import importlib
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from agent.client import AbandonedDownload, Client, Download, Playback
from benchmarks.datasets import DATA_DIR, WIDE_LADDER, Part, link_traces
from benchmarks.report import as_difference, model_parser, print_table
from benchmarks.rescue import BASELINE
from modem_bridge.sample import COUNTER_FIELD
from modem_bridge.traces import Trace
from offline_models.evaluation import evaluate
from offline_models.intervals import bootstrap_interval
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream, Transport
from offline_models.policies.catalog import load_policy

_SCALE, _SITES, _STRETCH_S = 0.5, 4, 300
_LADDER = Ladder(kbps * _SCALE for kbps in WIDE_LADDER.bitrates_kbps)
_STREAM = Stream(_LADDER, buffer_target_s=18)
_SIZES_BYTES = tuple(round(kbps * 125 * _STREAM.segment_s) for kbps in _LADDER.bitrates_kbps)


class Row(NamedTuple):
    """One segment. The test bed reads the first six."""

    rung: int
    download_s: float
    first_byte_s: float
    stall_s: float
    size_bytes: int
    deciding_s: float
    abandoned: int


@dataclass
class Player:
    server: tuple[str, int]
    rescue: bool
    _connection: socket.socket | None = None

    def play(self, state_dir: Path) -> list[Row]:
        rows: list[Row] = []
        last, buffer_s, stall_s = None, 0.0, 0.0
        abandoned: list[AbandonedDownload] = []
        with Client(state_dir=state_dir, timeout_s=20) as client:
            playback = client.open(
                {str(rung): kbps for rung, kbps in enumerate(_LADDER.bitrates_kbps)},
                segment_s=_STREAM.segment_s,
                buffer_target_s=_STREAM.buffer_target_s,
                segments=_STREAM.segments,
                can_abandon=self.rescue,
            )
            while len(rows) < _STREAM.segments:
                asked_s = time.monotonic()
                reply = playback.decide(
                    last, buffer_s=buffer_s, stall_s=stall_s, abandoned=abandoned
                )
                deciding_s, abandoned = time.monotonic() - asked_s, []
                check_s = reply.check_after_s if reply.HasField("check_after_s") else None
                last = self._fetch(playback, reply.rung_id, check_s, asked_s + buffer_s, abandoned)
                spent_s = time.monotonic() - asked_s
                stall_s = max(spent_s - buffer_s, 0) if rows else 0.0
                buffer_s = max(buffer_s - spent_s, 0) + _STREAM.segment_s
                measured = spent_s, last.first_byte_s, stall_s, last.size_bytes, deciding_s
                rows.append(Row(int(last.rung_id), *measured, len(abandoned)))
                last.ended_ago_s = max(buffer_s - _STREAM.buffer_target_s, 0)
                time.sleep(last.ended_ago_s)
                buffer_s -= last.ended_ago_s
                ago_s = last.ended_ago_s + last.download_s
                for each in reversed(abandoned):
                    each.ended_ago_s, ago_s = ago_s, ago_s + each.elapsed_s
            playback.close(last, stall_s=stall_s, abandoned=abandoned)
        self._hang_up()
        return rows

    def _fetch(
        self,
        playback: Playback,
        rung_id: str,
        check_after_s: float | None,
        empty_at_s: float,
        abandoned: list[AbandonedDownload],
    ) -> Download:
        began_s, size_bytes, sink = time.monotonic(), _SIZES_BYTES[int(rung_id)], bytearray(1 << 18)
        check_at_s = None if check_after_s is None else began_s + check_after_s
        connection = self._connection = self._connection or socket.create_connection(self.server)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(size_bytes.to_bytes(8, "big"))
        received_bytes, first_byte_s = 0, None
        while (left_bytes := size_bytes - received_bytes) > 0:
            now_s = time.monotonic()
            if check_at_s is not None and now_s >= check_at_s:
                progress: dict[str, Any] = {
                    "received_bytes": received_bytes,
                    "elapsed_s": now_s - began_s,
                    "first_byte_s": first_byte_s,
                }
                reply = playback.check(rung_id, buffer_s=max(empty_at_s - now_s, 0), **progress)
                after_s = reply.check_after_s if reply.HasField("check_after_s") else None
                if reply.abandon:
                    self._hang_up()
                    abandoned.append(AbandonedDownload(rung_id=rung_id, **progress))
                    return self._fetch(playback, reply.rung_id, after_s, empty_at_s, abandoned)
                check_at_s = None if after_s is None else now_s + after_s
                continue
            # Waking for every packet would cost more CPU than the link's relay does.
            wake_bytes = min(left_bytes, 32_000) if received_bytes else 1
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, wake_bytes)
            connection.settimeout(300 if check_at_s is None else check_at_s - now_s)
            with suppress(TimeoutError):
                connection.recv(1, socket.MSG_PEEK)
            connection.setblocking(False)
            with suppress(BlockingIOError):
                if not (got_bytes := connection.recv_into(sink)):
                    raise ConnectionError("the server closed the connection")
                received_bytes += got_bytes
                first_byte_s = first_byte_s or time.monotonic() - began_s
        download_s = time.monotonic() - began_s
        return Download(
            rung_id=rung_id, size_bytes=size_bytes, download_s=download_s, first_byte_s=first_byte_s
        )

    def _hang_up(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None


def stretches(part: Part, count: int) -> list[Trace]:
    """Evenly spaced over the weakest sites."""
    sites = sorted(link_traces("icellspeed", part), key=lambda site: np.median(site.rate_mbps))
    sites = sites[: _SITES if part == "test" else 2]
    cuts = [
        site.cut(start_s, start_s + _STRETCH_S)
        for site in sites
        for start_s in np.linspace(0, site.duration_s - _STRETCH_S, count // len(sites)).round()
    ]
    return [replace(cut, rate_mbps=cut.rate_mbps * _SCALE, link={}) for cut in cuts]


def play_on_wire(
    arms: Sequence[tuple[str, bool]], traces: Sequence[Trace], queue_kb: float, links: int
) -> np.ndarray:
    """[trace, arm, (QoE, stall s, rescues)]. A trace's arms play at the same time."""
    sys.path.append(str(DATA_DIR.parent / "wire"))
    wire = importlib.import_module("wire")
    videos = {rescue: wire.Video(_LADDER.bitrates_kbps, ()) for rescue in (False, True)}

    def play(state_dir: Path, video: object) -> list[Row]:
        return Player((wire.SERVER, wire.PORT), video is videos[True]).play(state_dir)

    with TemporaryDirectory() as folder:
        jobs = []
        for number, trace in enumerate(traces):
            path = Path(folder, str(number))
            np.savetxt(path, np.c_[[0, *trace.period_s.cumsum()], [0, *trace.rate_mbps]], "%.4f")
            link = wire.Link(path, queue_bytes=round(queue_kb * 1000))
            jobs += [(f"{model}+counter", link, videos[rescue]) for model, rescue in arms]
        batches = (jobs[first : first + links] for first in range(0, len(jobs), links))
        played = [rows for batch in batches for rows in wire.run(batch, play)]
    scores = [
        (*wire.score(rows, videos[True])[::2], sum(r.abandoned for r in rows)) for rows in played
    ]
    return np.array(scores).reshape(len(traces), len(arms), -1)


def rows(model: str, traces: Sequence[Trace], queue_kb: float, links: int) -> Iterator[list[str]]:
    arms = (BASELINE, False), (model, True)
    real = play_on_wire(arms, traces, queue_kb, links)
    for arm, (name, rescue) in enumerate(arms):
        stream = replace(_STREAM, rescue=rescue, transport=Transport(queue_kb, slow_start=True))
        simulated = evaluate(load_policy(name), traces, stream, (COUNTER_FIELD,))
        qoe, stall_s, rescues = real[:, arm].T
        yield [
            f"{queue_kb:g} kB",
            name + ", rescue" * rescue,
            f"{qoe.mean():.2f}",
            as_difference(bootstrap_interval(qoe - real[:, 0, 0]), 2),
            f"{stall_s.mean():.2f} ({simulated.stall_s.mean():.2f})",
            f"{(stall_s > 0).sum()} of {len(traces)}",
            f"{rescues.mean():.2f} ({simulated.abandoned.mean():.2f})",
            as_difference(bootstrap_interval(simulated.qoe_mean - qoe), 2),
        ]


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("--videos", type=int, default=48)
    parser.add_argument("--links", type=int, default=48, help="at once; an even number")
    parser.add_argument("--queue-kb", type=float, nargs="+", default=[150, 1000])
    options = parser.parse_args()
    traces = stretches(options.part, options.videos)
    header = ["Queue", "Player", "QoE", "Gain", "Stall s (simulated)", "Videos with a stall"]
    print_table(
        [*header, "Rescues (simulated)", "The simulator's error in QoE"],
        (row for kb in options.queue_kb for row in rows(options.model, traces, kb, options.links)),
    )


if __name__ == "__main__":
    main()
