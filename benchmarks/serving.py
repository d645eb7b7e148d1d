"""The daemon's speed and size, each as a ratio to a floor that is measured in the same run.

The floor is a bare Python process with grpcio and onnxruntime that answers an empty call. Calls to
it and to the daemon take turns, so both see the same machine. Run it on an idle one.
"""

import argparse
import compileall
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
import numpy as np
import psutil
from google.protobuf.message import Message

import agent
import modem_bridge
import offline_models
from agent.client import messages as pb
from benchmarks import in_process
from benchmarks.in_process import OPEN_REQUEST, check_requests, decide_requests, link_samples
from modem_bridge.traces.trace import Floats

_BARE_SERVER = """
import sys, grpc, onnxruntime
from concurrent.futures import ThreadPoolExecutor
server = grpc.server(ThreadPoolExecutor(8))
empty = grpc.unary_unary_rpc_method_handler(lambda request, context: b"")
server.add_registered_method_handlers("linkwise.v1.Linkwise", {"Decide": empty, "GetStatus": empty})
server.add_insecure_port(sys.argv[1])
server.start()
server.wait_for_termination()
"""
# The machine's own counter would contradict the samples that are pushed here.
_NO_SOURCES = "sources = []\n"
_NO_TUNING = '[tuning]\nmode = "off"\n'
# With no gate every round ends in a new column, so models are swapped as often as they can be.
_TUNING = "[tuning]\ngate = false\nswitch_stage = 9\ncpu_budget = 1\nmax_machine_load = 1\n"
_BURST, _STARTS, _SESSIONS, _IDLE_S = 50, 5, 100, 10


class Server:
    """Requests are encoded beforehand, so that the client does the same work for both servers."""

    def __init__(self, command: list[str], socket: Path) -> None:
        socket.unlink(missing_ok=True)
        started_s = time.perf_counter()
        self.process = psutil.Popen(command, stderr=subprocess.DEVNULL)
        while not socket.exists():
            time.sleep(0.002)
        self._channel = grpc.insecure_channel(f"unix:{socket}")
        self.decide = self.method("Decide")
        self.method("GetStatus")(b"", wait_for_ready=True)
        self.startup_s = time.perf_counter() - started_s

    def method(self, name: str) -> "grpc.UnaryUnaryMultiCallable[bytes, bytes]":
        return self._channel.unary_unary(f"/linkwise.v1.Linkwise/{name}")

    def open_session(self) -> str:
        reply = self.method("OpenSession")(OPEN_REQUEST.SerializeToString())
        return pb.OpenSessionResponse.FromString(reply).session_id

    def status(self) -> pb.GetStatusResponse:
        return pb.GetStatusResponse.FromString(self.method("GetStatus")(b""))

    def close(self) -> None:
        self._channel.close()
        self.process.terminate()
        self.process.wait()


@contextmanager
def _serving(settings: str | None) -> Iterator[Server]:
    """The daemon with these settings, or with None the bare server."""
    with tempfile.TemporaryDirectory() as folder:
        socket, config = Path(folder, "linkwise.sock"), Path(folder, "settings.toml")
        config.write_text(settings or "")
        command = [sys.executable, "-c", _BARE_SERVER, f"unix:{socket}"]
        if settings is not None:
            command[1:] = (
                "-m",
                "agent.cli.main",
                "serve",
                "--state-dir",
                folder,
                f"--config={config}",
            )
        server = Server(command, socket)
        try:
            yield server
        finally:
            server.close()


def _encoded(requests: Iterable[Message]) -> list[bytes]:
    return [request.SerializeToString() for request in requests]


def _timed(
    call: Callable[[bytes], object], requests: Iterator[bytes], rest_s: float
) -> list[float]:
    times_s = []
    for request in itertools.islice(requests, _BURST):
        time.sleep(rest_s)
        started_s = time.perf_counter()
        call(request)
        times_s.append(time.perf_counter() - started_s)
    return times_s


def _latencies_s(bare: Server, daemon: Server, calls: int, rest_s: float = 0.001) -> Floats:
    """[empty call, Decide or CheckDownload; call]. Link samples come at their natural rate."""
    session_id, check = daemon.open_session(), daemon.method("CheckDownload")
    decides = itertools.cycle(_encoded(decide_requests(session_id)))
    checks = itertools.cycle(_encoded(check_requests(session_id)))
    times_s = list[float](), list[float](), list[float]()
    pushed_s = time.monotonic() - 10
    for _ in range(calls // _BURST):
        if samples := link_samples(time.monotonic() - pushed_s):
            daemon.method("PushLinkSamples")(samples.SerializeToString())
            pushed_s = time.monotonic()
            assert pb.DecideResponse.FromString(daemon.decide(next(decides))).link_fields
            assert pb.CheckDownloadResponse.FromString(check(next(checks))).link_fields
        times_s[0].extend(_timed(bare.decide, itertools.repeat(b""), rest_s))
        times_s[1].extend(_timed(daemon.decide, decides, rest_s))
        times_s[2].extend(_timed(check, checks, rest_s))
    return np.array(times_s)


def _calls_per_s(server: Server, sessions: list[list[bytes]]) -> float:
    started_s = time.perf_counter()
    with ThreadPoolExecutor(len(sessions)) as pool:
        calls = sum(pool.map(lambda own: len(list(map(server.decide, own))), sessions))
    return calls / (time.perf_counter() - started_s)


def _startup_s(settings: str | None) -> float:
    with _serving(settings) as server:
        return server.startup_s


def measure(calls: int) -> dict[str, float]:
    for package in (agent, modem_bridge, offline_models):  # as pip does on installing
        compileall.compile_dir(package.__path__[0], quiet=2)
    starts_s = np.median([[_startup_s(None), _startup_s("")] for _ in range(_STARTS)], axis=0)
    with _serving(None) as bare:
        with _serving(_NO_TUNING) as daemon:
            cpu_s = sum(daemon.process.cpu_times()[:2])
            time.sleep(_IDLE_S)
            idle_share = (sum(daemon.process.cpu_times()[:2]) - cpu_s) / _IDLE_S
        with _serving(_NO_SOURCES + _NO_TUNING) as daemon:
            p50, p99 = np.percentile(_latencies_s(bare, daemon, calls), [50, 99], axis=1)
            memory = [server.process.memory_info().rss for server in (bare, daemon)]
            sessions = [_encoded(decide_requests(daemon.open_session())) for _ in range(_SESSIONS)]
            rates = (
                _calls_per_s(bare, [[b""] * len(sessions[0])] * _SESSIONS),
                _calls_per_s(daemon, sessions),
            )
            assert not daemon.status().store_dropped_rows
        with _serving(_NO_SOURCES + _TUNING) as daemon:
            busy = np.percentile(_latencies_s(bare, daemon, calls), 99, axis=1)
            swaps = sum(network.promotions for network in daemon.status().networks)
    return {
        "decide_p50_ratio": p50[1] / p50[0],
        "decide_p99_ratio": p99[1] / p99[0],
        "check_p50_ratio": p50[2] / p50[0],
        "check_p99_ratio": p99[2] / p99[0],
        "tuning_p99_ratio": busy[1] / p99[1],
        "models_swapped": swaps,
        "decision_ratio": in_process.decision_s() / p50[0],
        "memory_ratio": memory[1] / memory[0],
        "startup_ratio": starts_s[1] / starts_s[0],
        "idle_cpu_share": idle_share,
        "crowd_rate_ratio": rates[1] / rates[0],
        **in_process.simulator_ratios(),
        "empty_call_us": p50[0] * 1e6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--calls", type=int, default=8000)
    parser.add_argument("--soak", type=int, default=0, help="also make this many decisions")
    options = parser.parse_args()
    results = measure(options.calls) | (in_process.soak(options.soak) if options.soak else {})
    lines = (f"{name:24} {value:.4g}" for name, value in results.items())
    print(json.dumps(results, indent=2) if options.json else "\n".join(lines))


if __name__ == "__main__":
    main()
