"""Tiny streams whose frames show their own number, with a beep at each whole second."""

import subprocess
from dataclasses import dataclass, field

import av
import numpy as np
import pytest

FPS, SECONDS, BITS = 10, 8, 8
FRAMES = FPS * SECONDS
HEIGHTS = (32, 48, 64)
_PICTURE = (
    f"color=s={BITS}x2:r={FPS}:d={SECONDS},format=gray,"
    "geq='255*mod(floor(N/pow(2,X)),2)',scale=128:64:flags=neighbor,format=yuv420p"
)
_SOUND = f"aevalsrc='sin(2*PI*1000*t)*between(mod(t,1),0.5,0.6)':s=16000:d={SECONDS}"
_ENCODERS = {
    # The rungs differ in profile and in how far they reorder frames, as real ladders do.
    "h264": lambda rung: f"libx264 -bf {rung} -profile:v {'high' if rung else 'baseline'}",
    "hevc": lambda rung: (
        "libx265 -preset ultrafast -x265-params log-level=none:open-gop=0:pools=none"
    ),
    "vp9": lambda rung: "libvpx-vp9 -deadline realtime -cpu-used 8",
    "av1": lambda rung: "libaom-av1 -cpu-used 8 -usage realtime",
}


def ffmpeg(folder, words):
    done = subprocess.run(
        ["ffmpeg", "-nostdin", "-v", "error", "-y", *words.split()], cwd=folder, capture_output=True
    )
    assert done.returncode == 0, done.stderr


def encode(folder, codec):
    """One file a rung, each with sound, and a key frame every second."""
    outputs = " ".join(
        f"-map 0 -map 1 -s {2 * height}x{height} -sws_flags neighbor -c:v {_ENCODERS[codec](rung)} "
        f"-threads 1 -g {FPS} -keyint_min {FPS} -sc_threshold 0 -c:a aac -b:a 16k {codec}{rung}.mp4"
        for rung, height in enumerate(HEIGHTS)
    )
    ffmpeg(folder, f"-f lavfi -i {_PICTURE} -f lavfi -i {_SOUND} {outputs}")


def master(*more_lines, attributes=""):
    variants = (
        f"#EXT-X-STREAM-INF:BANDWIDTH={(rung + 1) * 100_000},RESOLUTION={2 * height}x{height}"
        f"{attributes}\nr{rung}.m3u8"
        for rung, height in enumerate(HEIGHTS)
    )
    return "\n".join(["#EXTM3U", *more_lines, *variants, ""])


@dataclass
class Seen:
    numbers: list = field(default_factory=list)
    heights: list = field(default_factory=list)
    times_s: list = field(default_factory=list)
    beeps_s: list = field(default_factory=list)
    sound_s: float = 0.0
    corrupt: int = 0
    decode_ticks: list = field(default_factory=list)


def number_of(gray):
    row = gray[len(gray) // 2]
    return sum(int(row[(2 * bit + 1) * len(row) // (2 * BITS)] > 128) << bit for bit in range(BITS))


def decode(source, most_frames=10**6, **options):
    """Plays it through FFmpeg's libraries, as fast as it comes."""
    seen, loud_at_s = Seen(), -1.0
    with av.open(source, options=options, timeout=60) as container:
        for packet in container.demux(*container.streams.video[:1], *container.streams.audio[:1]):
            seen.corrupt += packet.is_corrupt
            if packet.stream.type == "video" and packet.dts is not None:
                seen.decode_ticks.append(packet.dts)
            for frame in packet.decode():
                if isinstance(frame, av.VideoFrame):
                    seen.numbers.append(number_of(frame.to_ndarray(format="gray")))
                    seen.heights.append(frame.height)
                    seen.times_s.append(frame.time)
                    continue
                seen.sound_s += frame.samples / frame.sample_rate
                loud = np.flatnonzero(frame.to_ndarray()[0] > 0.3) / frame.sample_rate + frame.time
                if len(loud):
                    seen.beeps_s += [loud[0]] * bool(loud[0] - loud_at_s > 0.3)
                    loud_at_s = loud[-1]
            if len(seen.numbers) >= most_frames:
                break
    return seen


def assert_whole(seen, numbers=range(FRAMES), sound=True):
    """Every frame once, evenly spaced, and each beep with the frame that it was made with."""
    assert seen.numbers == list(numbers)
    assert np.diff(seen.times_s) == pytest.approx(1 / FPS, abs=0.002)
    assert seen.corrupt == 0
    assert min(np.diff(seen.decode_ticks)) > 0
    if sound:
        due_s = [at_s for n, at_s in zip(seen.numbers, seen.times_s, strict=True) if n % FPS == 5]
        assert seen.beeps_s == pytest.approx(due_s, abs=0.02)
