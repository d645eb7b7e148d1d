"""What a browser needs to play: a video made by ffmpeg, and the players from npm."""

import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

import platformdirs

from modem_bridge.durable import write_atomically
from modem_bridge.errors import InputError

# Per adapter: the npm package, the version that was tested, and its script.
PLAYERS = {
    "dashjs": ("dashjs", "5.3.0", "dist/modern/umd/dash.all.min.js"),
    "hlsjs": ("hls.js", "1.7.5", "dist/hls.min.js"),
    "shaka": ("shaka-player", "5.2.12", "dist/shaka-player.compiled.js"),
}
_CHECKOUT_MODULES = Path(__file__).parents[3] / "node_modules"


def _run(tool: str, purpose: str, arguments: Sequence[object], folder: Path) -> None:
    if shutil.which(tool) is None:
        raise InputError(f"{tool} is needed to {purpose}; install it (Debian: apt install {tool})")
    command = [tool, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"{tool} failed to {purpose}: {done.stderr.strip()[-300:]}")


def player_script(name: str) -> Path:
    """From the checkout's node_modules, or else fetched once into the user's cache."""
    if name not in PLAYERS:
        raise InputError(f"--player: got {name!r}; choose from {', '.join(PLAYERS)}")
    package, version, script = PLAYERS[name]
    if (installed := _CHECKOUT_MODULES / package / script).exists():
        return installed
    cached = platformdirs.user_cache_path("linkwise", ensure_exists=True) / f"{name}-{version}.js"
    if not cached.exists():
        with tempfile.TemporaryDirectory() as folder:
            _run("npm", f"fetch {package}", ["pack", f"{package}@{version}"], Path(folder))
            with tarfile.open(next(Path(folder).glob("*.tgz"))) as archive:
                content = archive.extractfile(f"package/{script}")
                assert content
                write_atomically(cached, content.read())
    return cached


def rung_height(rung: int, base_height: int) -> int:
    """Each rung has its own, so that a page can tell which one is on the screen."""
    return base_height + 18 * rung


def make_video(folder: Path, arguments: Sequence[object]) -> None:
    """Takes `video_arguments`."""
    folder.mkdir(parents=True, exist_ok=True)
    _run("ffmpeg", "make the video", arguments, folder)


def video_arguments(
    bitrates_kbps: Sequence[float],
    segment_s: int,
    segments: int,
    *,
    base_height: int = 36,
    frame_rate: int = 5,
    audio: bool = True,
    live: bool = False,
) -> list[object]:
    """For ffmpeg: DASH (manifest.mpd) and HLS (master.m3u8) over the same padded segments.

    A `live` video is written as fast as it plays.
    """
    duration_s, top = segment_s * segments, rung_height(len(bitrates_kbps) - 1, base_height)
    picture = f"testsrc2=s={top * 16 // 9}x{top}:r={frame_rate}:d={duration_s}"
    arguments: list[object] = [
        "-nostdin",
        "-v",
        "error",
        *["-re"] * live,
        "-f",
        "lavfi",
        "-i",
        picture,
    ]
    # Sound of the full length would spill into one more, tiny segment, on which hls.js stalls.
    arguments += ["-f", "lavfi", "-i", f"anullsrc=r=48000:cl=mono:d={duration_s - 0.1}"] * audio
    for rung, kbps in enumerate(bitrates_kbps):
        height = rung_height(rung, base_height)
        arguments += ["-map", "0:v", f"-s:v:{rung}", f"{height * 16 // 9}x{height}"]
        for option in ("b", "minrate", "maxrate", "bufsize"):
            arguments += [f"-{option}:v:{rung}", f"{kbps:g}k"]
    arguments += ["-map", "1:a", "-c:a", "aac", "-b:a", "16k"] * audio
    frames = frame_rate * segment_s
    arguments += ["-c:v", "libx264", "-preset", "ultrafast", "-threads", 1, "-pix_fmt", "yuv420p"]
    arguments += ["-x264-params", "filler=1:vbv-init=1", "-sc_threshold", 0]
    arguments += ["-g", frames, "-keyint_min", frames, "-f", "dash", "-seg_duration", segment_s]
    arguments += ["-window_size", 15] * live
    arguments += ["-use_template", 1, "-use_timeline", 0, "-hls_playlist", 1, "-adaptation_sets"]
    arguments += ["id=0,streams=v" + " id=1,streams=a" * audio, "manifest.mpd"]
    return arguments
