"""The tuner's real CPU share, watched from outside while it always has work. Seven minutes."""

import tempfile
import threading
import time
from contextlib import suppress

import numpy as np
import psutil

from agent.client import Client, Download
from agent.daemon import start_daemon, tick_until
from agent.settings import load_settings

_SECONDS, _WINDOW_S = 420, 300


def tree_cpu_s() -> float:
    """Of this process's descendants, whether they still run or have ended."""
    own = psutil.Process()
    total_s = own.cpu_times().children_user + own.cpu_times().children_system
    for child in own.children(recursive=True):
        with suppress(psutil.Error):
            total_s += sum(child.cpu_times()[:4])
    return total_s


def main() -> None:
    rng, stopping, used_s, peak_mb = np.random.default_rng(0), threading.Event(), [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        flags = {"state_dir": folder, "sources": [], "tuning.max_machine_load": 1}
        settings = load_settings(None, flags)
        with start_daemon(settings) as daemon, Client(daemon.address, timeout_s=10) as client:
            threading.Thread(target=tick_until, args=[stopping, daemon.tuning], daemon=True).start()
            playback = client.open(
                {"a": 1000, "b": 3000, "c": 8000}, segment_s=4, buffer_target_s=30
            )
            started_s = time.monotonic()
            for second in range(_SECONDS + 1):
                time.sleep(max(started_s + second - time.monotonic(), 0))
                used_s.append(tree_cpu_s())
                peak_mb = max(peak_mb, client.status().tuner.memory_mb)
                for _ in range(8):  # history grows far faster than in life, so rounds never run out
                    download = Download(
                        rung_id="b", size_bytes=1_500_000, download_s=rng.uniform(2, 6)
                    )
                    playback.decide(download, buffer_s=20)
            stopping.set()
    shares = (np.array(used_s[_WINDOW_S:]) - used_s[:-_WINDOW_S]) / _WINDOW_S
    ratios = shares / settings.tuning.cpu_budget
    print(
        f"Over any five minutes the tuner used {ratios.min():.2f} to {ratios.max():.2f} times its "
        f"budget of {settings.tuning.cpu_budget:.0%}, and at most {peak_mb:.0f} MB."
    )


if __name__ == "__main__":
    main()
