"""The 20 to 160 Mbit/s video and the 5G traces that the ABABR and GRAAB papers use."""

from benchmarks.datasets import DATA_DIR, SUITES
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream
from offline_models.playback.video import read_video

LUMOS_5G = next(suite for suite in SUITES if suite.name == "Lumos5G")
_LADDER = Ladder((20_000, 40_000, 60_000, 80_000, 110_000, 160_000))


def one_second_stream() -> Stream:
    """GRAAB's state does not hold the segments left, so the length is hidden."""
    sizes_bytes = read_video(DATA_DIR / "lumos5g/video").sizes_bytes
    return Stream(_LADDER, 1, len(sizes_bytes), sizes_bytes=sizes_bytes, length_known=False)


def four_second_stream() -> Stream:
    """ABABR's table I."""
    sizes_bytes = read_video(DATA_DIR / "lumos5g/video").sizes_bytes
    joined_bytes = sizes_bytes[: 39 * 4].reshape(39, 4, -1).sum(axis=1)
    return Stream(_LADDER, 4, 39, sizes_bytes=joined_bytes, first_byte_s=0.104)
