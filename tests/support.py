"""Helpers that several test files share."""

import json
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import psutil
import torch

from agent.client import Client, Download
from agent.daemon import start_daemon
from agent.settings import load_settings
from agent.tuning.runners import VirtualRunner
from benchmarks.datasets import DATA_DIR
from benchmarks.lives import InProcessTuner
from offline_models.card import ModelCard, NetworkShape
from offline_models.networks.actor_critic import Backbone
from offline_models.networks.storage import save_network

__all__ = ["DATA_DIR"]

ROOT = Path(__file__).parents[1]
LINKWISE = str(Path(sys.executable).with_name("linkwise"))
# Untidy on purpose: neither sorted nor named in order.
LADDER_KBPS = {"hd": 4000, "low": 500, "uhd": 8000, "sd": 1000, "mid": 2000}
SMALL = NetworkShape(width=16, rung_width=8)


def download(rung_id="sd", rate_mbps=3.0, **fields):
    size_bytes = LADDER_KBPS[rung_id] * 1000 * 4 // 8
    download_s = size_bytes * 8 / 1e6 / rate_mbps
    return Download(
        **{"rung_id": rung_id, "size_bytes": size_bytes, "download_s": download_s, **fields}
    )


def query(state_dir, sql):
    with closing(sqlite3.connect(state_dir / "store.sqlite")) as connection, connection:
        return connection.execute(sql).fetchall()


def wait_for(condition, timeout_s=30):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.02)
    return result


def wait_for_tuner(condition, timeout_s=120):
    """A tuner yields to every other test. While it wants a core, only its own CPU time counts."""
    counted_s, looked_s, used_s = 0, time.monotonic(), {}
    while not (result := condition()):
        time.sleep(0.02)
        if (passed_s := time.monotonic() - looked_s) > 1:
            before_s, used_s, looked_s = used_s, _busy_tuners_cpu_s(), time.monotonic()
            spent_s = sum(cpu_s - before_s.get(pid, cpu_s) for pid, cpu_s in used_s.items())
            counted_s += spent_s if used_s else passed_s
            assert counted_s < timeout_s, "the condition never came true"
    return result


def _busy_tuners_cpu_s():
    cpu_s = {}
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if child.nice() == 19 and child.status() == psutil.STATUS_RUNNING:
                cpu_s[child.pid] = sum(child.cpu_times()[:2])
    return cpu_s


def randomised(network, seed=0):
    """Output layers start at zero, which would hide any fault before them."""
    torch.manual_seed(seed)
    with torch.no_grad():
        for weights in network.parameters():
            if weights.requires_grad:
                weights.add_(torch.randn_like(weights) * 0.1)
    return network


def save_model(folder, network=None):
    network = network or randomised(Backbone(SMALL))
    save_network(folder, network, ModelCard(method="test", shape=network.shape))
    return folder


class Rig:
    """The real daemon and a real gRPC client, on a clock that the test moves."""

    def __init__(self, state_dir, make_runner=VirtualRunner, **flags):
        self.state_dir, self.now_s = state_dir, 1000.0
        self._make_runner = make_runner
        self._flags = {"state_dir": state_dir, "sources": [], "tuning.mode": "off"} | {
            key.replace("__", "."): value for key, value in flags.items()
        }

    def __enter__(self):
        with ExitStack() as stack:
            settings = load_settings(None, self._flags)
            self.daemon = stack.enter_context(
                start_daemon(settings, lambda: self.now_s, self._make_runner)
            )
            self.client = stack.enter_context(Client(self.daemon.address, timeout_s=30))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def open(self, **fields):
        return self.client.open(LADDER_KBPS, **{"segment_s": 4, "buffer_target_s": 30, **fields})

    def watch(self, segments, playback=None, rate_mbps=3.0):
        """Segments at a steady rate, one every four seconds. Returns the replies."""
        playback = playback or self.open()
        replies = []
        for _ in range(segments):
            self.now_s += 4
            replies.append(playback.decide(download("mid", rate_mbps), buffer_s=20))
            self.daemon.tuning.tick(self.now_s)
        return replies


def in_process(settings, _):
    """For Rig's `make_runner`: the same rounds, without a process that must import torch."""
    return VirtualRunner(settings, InProcessTuner())


def linkwise(*arguments, status=0, **options):
    done = subprocess.run(
        [LINKWISE, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def linkwise_json(*arguments):
    return json.loads(linkwise(*arguments, "--json").stdout)


@contextmanager
def serving(state_dir, *arguments):
    """`linkwise serve` as its own process. Gives the process and a client."""
    command = [LINKWISE, "serve", "--state-dir", str(state_dir), *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            lines = []
            while "listening on" not in (line := process.stderr.readline()):
                assert line, lines
                lines.append(line)
            with Client(state_dir=state_dir, timeout_s=30) as client:
                yield process, client
        finally:
            process.terminate()


def write_trace(path, trace):
    times_s = [0, *trace.period_s.cumsum()]
    rates = [0, *trace.rate_mbps]
    path.write_text("".join(f"{t} {rate}\n" for t, rate in zip(times_s, rates, strict=True)))
    return path


def write_live_video(folder, edit=lambda text: text):
    """Two rungs of 40 s at 25 frames a second, with an I-frame in every ten."""
    folder.mkdir(exist_ok=True)
    for rung, kbps in enumerate((500, 1200)):
        frames = [(round(n * 0.04, 2), n % 10 == 0) for n in range(1000)]
        lines = (f"{at_s}\t{kbps * (130 if key else 30)}.0\t{key:d}\n" for at_s, key in frames)
        (folder / f"frame_trace_{rung}").write_bytes(edit("".join(lines)).encode())
    return folder
