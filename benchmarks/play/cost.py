"""Start-up, CPU and memory, on steady synthetic links."""

import argparse
import re
import subprocess
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from urllib.parse import urljoin

import httpx
import psutil

from agent.web.demo.media import make_video
from benchmarks.play import rig
from benchmarks.report import print_table

_STARTS = 3
_DRAIN_S = 3  # a player that quits leaves up to 2 s of its bytes in the link's queue
_CPU_WARM_S, _CPU_SPAN_S = 12, 32


def _daemon(stack: ExitStack, model: str) -> Path:
    state_dir = rig.new_folder()
    words = [
        "serve",
        f"--state-dir={state_dir}",
        f"--model={model}",
        "--tuning=off",
        "--source=none",
    ]
    daemon = stack.enter_context(
        subprocess.Popen([*rig.LINKWISE, *words], stderr=subprocess.DEVNULL)
    )
    stack.callback(daemon.terminate)
    while not (state_dir / "address").exists() and daemon.poll() is None:
        time.sleep(0.1)
    return state_dir


def startup(options: argparse.Namespace) -> None:
    """From the command to the first frame, on the lowest rung, one player at a time."""
    # FFmpeg reads some 20 frames before it starts, so the frame rate has to be a usual one.
    video, settings = rig.padded_video(4, frame_rate=30), rig.untuned(options.model)

    def start_s(command: list[str]) -> float:
        time.sleep(_DRAIN_S)
        return rig.watch(command, 0).startup_s

    def times_s(url: str) -> list[float]:
        master, rows = f"{url}/master.m3u8", []
        for _ in range(_STARTS):
            with ExitStack() as stack:
                state_dir = _daemon(stack, options.model)
                commands = (
                    ["mpv", "--hls-bitrate=min", master],
                    rig.play_command(master, settings, state_dir=state_dir),
                    rig.play_command(master, settings),
                    ["mpv", f"{url}/media_0.m3u8"],
                )
                rows.append([start_s(command) for command in commands])
        return [median(column) for column in zip(*rows, strict=True)]

    def row(mbps: float) -> list[str]:
        (found_s,) = rig.run_jobs([rig.Job(rig.steps((999, mbps)), video, times_s)])
        return [f"{mbps} Mbit/s", *(f"{one_s:.2f}" for one_s in found_s)]

    header = ("stock mpv", "play, daemon running", "play, own daemon", "mpv on the rung's playlist")
    print_table((f"Start-up, s (median of {_STARTS})", *header), map(row, (2, 20)))


def cpu(options: argparse.Namespace) -> None:
    """Real 1080p frames, since the proxy's work grows with their number and size."""
    folder = rig.new_folder()
    rate = " ".join(f"-{name} 10M" for name in ("b:v", "minrate", "maxrate", "bufsize"))
    words = (
        "-nostdin -v error -f lavfi -i testsrc2=s=1920x1080:r=30:d=4 -f lavfi -i sine=d=4 "
        f"-c:v libx264 -preset superfast {rate} -x264-params filler=1:vbv-init=1 -g 120 "
        "-pix_fmt yuv420p -f hls -hls_time 4 -hls_playlist_type vod media.m3u8"
    )
    make_video(folder, words.split())
    variants = (f"#EXT-X-STREAM-INF:BANDWIDTH={10**7 + n}\nmedia.m3u8?{n}\n" for n in range(2))
    (folder / "master.m3u8").write_text("#EXTM3U\n" + "".join(variants))
    samples: list[tuple[float, float]] = []

    def look(pid: int) -> None:
        samples.append((time.monotonic(), sum(psutil.Process(pid).cpu_times()[:2])))

    def work(url: str) -> rig.Watched:
        command = rig.play_command(f"{url}/master.m3u8", rig.untuned(options.model), "--buffer-s=8")
        return rig.watch([*command, "--vd-lavc-skipframe=nonkey"], _CPU_WARM_S + _CPU_SPAN_S, look)

    rig.run_jobs([rig.Job(rig.steps((999, 20)), rig.looped(folder, 30), work)])
    (began_s, first_s), (ended_s, last_s) = (
        next(one for one in samples if one[0] >= samples[-1][0] - _CPU_SPAN_S),
        samples[-1],
    )
    print(f"At 10 Mbit/s the proxy took {(last_s - first_s) / (ended_s - began_s):.1%} of a core.")


def memory(options: argparse.Namespace) -> None:
    """An hour of video, taken from `linkwise proxy` as fast as it comes."""
    with ExitStack() as stack:
        url = stack.enter_context(rig.serving(rig.looped(rig.padded_video(14), 65)))
        words = ["proxy", f"{url}/master.m3u8", f"--state-dir={_daemon(stack, options.model)}"]
        command = [*rig.LINKWISE, *words, "--max-height=72"]
        proxy = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(proxy.terminate)
        assert proxy.stdout
        local = partial(urljoin, proxy.stdout.readline().strip())
        client = stack.enter_context(httpx.Client(trust_env=False, timeout=60))
        resident_mb = []
        for name in re.findall(r"video/\S+", client.get(local("video.m3u8")).text):
            client.get(local(name)).raise_for_status()
            resident_mb.append(psutil.Process(proxy.pid).memory_info().rss / 2**20)
    at_mb = {minute: resident_mb[minute * 60 // rig.SEGMENT_S] for minute in (10, 20, 40, 60)}
    print("Resident memory:", ", ".join(f"{mb:.0f} MB at minute {at}" for at, mb in at_mb.items()))
    print(f"The last is {at_mb[60] / at_mb[10]:.3f} times the first.")
