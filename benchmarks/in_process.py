"""The parts of `benchmarks.serving` that need no second process, and the requests that it sends."""

import itertools
import tempfile
import time
from collections.abc import Callable

import numpy as np
import psutil

from agent.client import Client
from agent.client import messages as pb
from agent.daemon import start_daemon
from agent.serving.decision import decide
from agent.serving.recent_samples import RecentSamples
from agent.serving.requests import read_link_samples, read_stream
from agent.serving.session import Session
from agent.settings import load_settings
from agent.trial.arms import Arm
from modem_bridge.traces import Trace
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.playback.ladder import PENSIEVE_LADDER
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import RULES, load_policy
from offline_models.simulation.episodes import play, simulate

_KBPS = PENSIEVE_LADDER.bitrates_kbps
_LINK_MBPS = 4.0
OPEN_REQUEST = pb.OpenSessionRequest(
    ladder=[pb.Rung(id=str(rung), bitrate_kbps=kbps) for rung, kbps in enumerate(_KBPS)],
    segment_s=4,
    buffer_target_s=30,
    can_abandon=True,
)


def decide_requests(session_id: str) -> list[pb.DecideRequest]:
    rng = np.random.default_rng(0)
    return [
        pb.DecideRequest(
            session_id=session_id,
            request_number=number + 1,
            buffer_s=rng.uniform(5, 30),
            last_download=pb.Download(
                rung_id=str(number % 3 + 2),
                size_bytes=round(3.5 * _LINK_MBPS * 1e6 / 8),  # as the link samples say
                download_s=3.5 * rng.uniform(0.9, 1.1) + 0.08,
                first_byte_s=0.08,
            ),
        )
        for number in range(60)
    ]


def check_requests(session_id: str) -> list[pb.CheckDownloadRequest]:
    """Six checks on a download that is a little slow, and is kept."""
    return [
        pb.CheckDownloadRequest(
            session_id=session_id,
            rung_id="5",
            received_bytes=round((elapsed_s - 0.08) * _LINK_MBPS * 1e6 / 8),
            elapsed_s=elapsed_s,
            first_byte_s=0.08,
            buffer_s=15 - elapsed_s,
        )
        for elapsed_s in (1.5, 2, 2.5, 3, 3.5, 4)
    ]


def link_samples(since_s: float) -> pb.PushLinkSamplesRequest | None:
    """The byte counter's ten readings a second, and a modem's one."""
    if since_s < 1:
        return None
    radio = {"mac_rate_mbps": 4, "prb": 30, "mcs": 12, "sinr_db": 9, "rsrp_dbm": -99, "cqi": 8}
    request = pb.PushLinkSamplesRequest()
    for tenths in reversed(range(int(since_s * 10))):
        request.samples.add(ended_ago_s=tenths / 10, period_s=0.1, receive_rate_mbps=_LINK_MBPS)
        if tenths % 10 == 0:
            request.samples.add(ended_ago_s=tenths / 10, period_s=1, **radio)
    return request


def _median_s(call: Callable[[], object], times: int) -> float:
    def once() -> float:
        started_s = time.perf_counter()
        call()
        return time.perf_counter() - started_s

    return float(np.median([once() for _ in range(times)]))


def decision_s() -> float:
    """From a player's state to its rung: the network's inputs, the model and the choice."""
    arm, link = Arm("", "", load_policy("ea3c")), RecentSamples()
    link.add(read_link_samples(link_samples(10) or pb.PushLinkSamplesRequest(), 100))
    session = Session("", *read_stream(OPEN_REQUEST), arm, 100)
    for request in decide_requests("")[:20]:
        session.take_report(request, 100, link)
    assert decide(session.state, arm, None, print).model
    return _median_s(lambda: decide(session.state, arm, None, print), 3000)


def plain_player(trace: Trace, stream: Stream) -> float:
    """The standard simulator and the buffer-based rule as a plain loop. Returns the mean QoE."""
    periods = itertools.cycle(zip(trace.period_s.tolist(), trace.rate_mbps.tolist(), strict=True))
    mbps, (left_s, rate_mbps) = [kbps / 1000 for kbps in stream.ladder.bitrates_kbps], next(periods)
    buffer_s, rung, last, scores = 0.0, 1, 1, []
    for _ in range(stream.segments):
        left_mbit, download_s = mbps[rung] * stream.segment_s / 0.95, stream.first_byte_s
        while left_mbit > left_s * rate_mbps:
            left_mbit, download_s = left_mbit - left_s * rate_mbps, download_s + left_s
            left_s, rate_mbps = next(periods)
        left_s, download_s = left_s - left_mbit / rate_mbps, download_s + left_mbit / rate_mbps
        stall_s = max(download_s - buffer_s, 0)
        buffer_s = max(buffer_s - download_s, 0) + stream.segment_s
        scores.append(mbps[rung] - mbps[-1] * stall_s - abs(mbps[rung] - mbps[last]))
        last, rung = rung, min(max(int((len(mbps) - 1) * (buffer_s - 5) / 10), 0), len(mbps) - 1)
    return sum(scores[1:]) / len(scores[1:])


def simulator_ratios() -> dict[str, float]:
    """Segments a second with 512 players at once, against the same simulator with one player,
    and against a loop of plain numbers that keeps none of the state that models read.
    """
    stream = Stream(buffer_target_s=600)
    links = [cellular_trace(seed, 300) for seed in range(512)]
    traces = [Trace(link.name, "", link.period_s, link.rate_mbps / 8) for link in links]
    batch, single = simulate(traces, stream), simulate(traces[:1], stream)
    batch_s = _median_s(lambda: play(batch, RULES["bb"].choose), 1)
    single_s = _median_s(lambda: play(single, RULES["bb"].choose), 1)
    plain_s = _median_s(lambda: plain_player(traces[0], stream), 50)
    each_s = batch_s / len(traces)
    return {"simulator_ratio": single_s / each_s, "simulator_bare_loop_ratio": plain_s / each_s}


def soak(decisions: int) -> dict[str, float]:
    """Over real gRPC, abandoning every session. Gives growth from the first fifth to the end."""
    now_s, process, marks = 0.0, psutil.Process(), []
    with tempfile.TemporaryDirectory() as folder:
        flags = {"state_dir": folder, "tuning.mode": "off", "sources": [], "store.max_size_mb": 64}
        with (
            start_daemon(load_settings(None, flags), lambda: now_s) as daemon,
            Client(daemon.address, timeout_s=60) as client,
        ):
            downloads = [request.last_download for request in decide_requests("")]
            ladder = {rung.id: rung.bitrate_kbps for rung in OPEN_REQUEST.ladder}
            for _ in range(5):
                for _ in range(decisions // 5 // len(downloads) + 1):
                    now_s += 5
                    client.push_link_samples(
                        (link_samples(5) or pb.PushLinkSamplesRequest()).samples
                    )
                    playback = client.open(ladder, segment_s=4, buffer_target_s=30)
                    for download in downloads:
                        playback.decide(download, buffer_s=20)
                marks.append((process.memory_info().rss, process.num_threads(), process.num_fds()))
    return {
        "soak_memory_ratio": marks[-1][0] / marks[0][0],
        "soak_more_threads": marks[-1][1] - marks[0][1],
        "soak_more_files": marks[-1][2] - marks[0][2],
    }
