"""The public data sets, and which part of each is for training, validation and testing.

Splits go by site or by whole run. Nothing is chosen on a test part.
"""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Literal

import numpy as np

from modem_bridge.traces import Trace, join_traces, read_traces
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream
from offline_models.playback.video import read_video

Part = Literal["train", "validation", "test"]

DATA_DIR = Path(os.environ.get("LINKWISE_DATA", Path(__file__).parents[2] / "shared" / "data"))
WIDE_LADDER = Ladder((1000, 2500, 5000, 8000, 16000, 40000))
LINK_SETS = ("icellspeed", "wheels-dl", "ucc-4g")

# By place, since operators that share a location number share its surroundings.
_TRAIN_SITES = ("loc_01", "loc_03", "loc_04", "loc_06", "loc_08")
_VALIDATION_SITES = ("loc_02", "loc_05", "loc_07", "loc_09")


@dataclass(frozen=True)
class Suite:
    name: str
    folder: str
    best_known: float
    wide: bool = False  # Big Buck Bunny on the 1-40 Mbit/s ladder, not Envivio

    @property
    def stream(self) -> Stream:
        if self.wide:
            video = read_video(DATA_DIR / "abrbench/video/big_buck_bunny")
            return Stream(WIDE_LADDER, sizes_bytes=video.sizes_bytes)
        return Stream(sizes_bytes=read_video(DATA_DIR / "pensieve/video").sizes_bytes)

    def traces(self, part: Part) -> list[Trace]:
        """Empty where the suite has no training part, on purpose."""
        if part == "test":
            return _read(f"{self.folder}/test")
        if not (DATA_DIR / self.folder / "train").is_dir():
            return []
        traces = _read(f"{self.folder}/train")
        return [trace for trace in traces if (_bucket(trace) % 6 == 0) == (part == "validation")]


SUITES = (
    Suite("HSDPA", "pensieve", 0.986),
    Suite("FCC-18", "abrbench/3g/fcc-18", 146.2),
    Suite("Oboe", "abrbench/3g/oboe", 99.7),
    Suite("Puffer-21", "abrbench/3g/puffer-21", 45.6),
    Suite("HSR", "abrbench/3g/hsr", 148.6),
    Suite("Lumos4G", "abrbench/4g/lumos4g", 1335, wide=True),
    Suite("Lumos5G", "abrbench/4g/lumos5g", 1835, wide=True),
    Suite("Solis Wi-Fi", "abrbench/4g/solis-wifi", 629, wide=True),
    Suite("Ghent", "abrbench/4g/ghent", 1129, wide=True),
)


@cache
def _read(folder: str) -> list[Trace]:
    if not (DATA_DIR / folder).is_dir():
        raise SystemExit(f"{DATA_DIR / folder} is missing; set LINKWISE_DATA (docs/results.md)")
    return read_traces(sorted(p for p in (DATA_DIR / folder).iterdir() if p.name != "SOURCE.md"))


def _bucket(trace: Trace) -> int:
    return zlib.crc32(Path(trace.name).name.encode())


def _part_of_run(trace: Trace) -> Part:
    bucket = _bucket(trace) % 10
    return "train" if bucket < 5 else "validation" if bucket < 7 else "test"


def link_traces(link_set: str, part: Part) -> list[Trace]:
    """One trace per site (icellspeed), per run (ucc-4g) or per 200 s of tests (wheels-dl)."""
    if link_set == "icellspeed":
        return [
            join_traces(
                _read(f"icellspeed/{site.parent.name}/{site.name}"),
                f"{site.parent.name}/{site.name}",
            )
            for site in sorted((DATA_DIR / link_set).glob("*/loc_*"))
            if _part_of_site(site.name) == part
        ]
    runs = [trace for trace in _read(link_set) if _part_of_run(trace) == part]
    if link_set == "ucc-4g":
        return runs
    # A test lasts about half a minute, and a looped one would be easy to foresee.
    runs.sort(key=lambda run: (Path(run.name).parent.name, run.recorded_at_s))
    groups: list[list[Trace]] = [[]]
    for run in runs:
        if sum(trace.duration_s for trace in groups[-1]) >= 200:
            groups.append([])
        groups[-1].append(run)
    return [join_traces(group, f"drive-{index}") for index, group in enumerate(groups)]


def sites(part: Part) -> list[Trace]:
    """Weakest first. Users are ranked by their link, so that luck does not choose their group."""
    return sorted(link_traces("icellspeed", part), key=lambda site: site.mean_mbps)


def commuters(part: Part) -> list[Trace]:
    """The three longest ucc-4g runs of each way to travel, end to end."""
    runs = sorted(link_traces("ucc-4g", part), key=lambda run: -run.duration_s)
    by_kind = {
        kind: [run for run in runs if Path(run.name).parent.name == kind]
        for kind in ("bus", "car", "pedestrian")
    }
    return [
        replace(join_traces(own[:3]), name=kind) for kind, own in by_kind.items() if len(own) >= 3
    ]


def drivers(part: Part) -> list[Trace]:
    """Hours of leo-drive on each network, Starlink first. No backbone is trained on them."""
    lives = []
    for name, file in (("Starlink", "mob"), ("AT&T drive", "att"), ("Verizon drive", "vz")):
        # The split goes by the lines as stored, and the reader puts drives in time order.
        header, *lines = (DATA_DIR / f"leo-drive/{file}_all_area.csv").read_text().splitlines()
        third = len(lines) // 3
        with NamedTemporaryFile("w", suffix=".csv") as own:
            print(header, *(lines[third:] if part == "test" else lines[:third]), sep="\n", file=own)
            own.flush()
            lives.append(replace(read_traces([Path(own.name)])[0], name=name))
    return lives


def _part_of_site(location: str) -> Part:
    if location in _TRAIN_SITES:
        return "train"
    return "validation" if location in _VALIDATION_SITES else "test"


def source_of(window: Trace) -> str:
    return window.name.partition("@")[0]


def windows(
    traces: Sequence[Trace], window_s: float = 240, step_s: float | None = None, most: int = 1000
) -> list[Trace]:
    """Cut each long trace into up to `most` pieces of one video each."""
    pieces = []
    for trace in traces:
        if trace.duration_s < window_s + (step_s or window_s):
            pieces.append(trace)
            continue
        starts_s = np.arange(0, trace.duration_s - window_s, step_s or window_s)[:most]
        for start_s in starts_s:
            try:
                pieces.append(trace.cut(start_s, start_s + window_s))
            except ValueError:  # one long outage, on which no video would finish
                continue
    return pieces
