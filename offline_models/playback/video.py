"""Segment sizes of a real encode: a folder with one file per rung, one size in bytes a line.

Or one JSON file, as the simulator Sabre takes it.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.text import Text, read_text
from modem_bridge.traces.cells import CellError, is_number, parse_counts, parse_numbers
from modem_bridge.traces.json_files import is_json, member, number, read_documents
from modem_bridge.traces.trace import Floats
from offline_models.playback.ladder import Ladder
from offline_models.playback.qoe import MAX_QUALITY

_BY_INDEX = re.compile(r"video_size_(\d+)(\.\w+)?", re.IGNORECASE)
_BY_BITRATE = re.compile(r"(?:.*_)?(\d+)k(\.\w+)?", re.IGNORECASE)
_NUMBERED = re.compile(r"[^.].*\d.*")
_QUALITY_FOLDERS = ("quality", "vmaf")


@dataclass(frozen=True)
class Video:
    sizes_bytes: Floats  # [segment, rung]
    ladder: Ladder | None  # known when the file names give bitrates
    quality: Floats | None = None  # [segment, rung]
    segment_s: float | None = None  # where the file gives it


def read_video(folder: Path, *, with_quality: bool = False) -> Video:
    """Sizes are in the folder or in its size/. Qualities are in its vmaf/ or quality/."""
    if folder.is_file() and is_json((text := Text(folder)).head):
        if with_quality:
            raise InputError(f"{folder}: Sabre's video has no qualities; give a folder with vmaf/")
        return _read_sabre(str(folder), text)
    if not folder.is_dir():
        raise InputError(
            f"{folder}: not a folder; give the folder that holds the size files, or Sabre's JSON"
        )
    sizes = folder / "size" if (folder / "size").is_dir() else folder
    for pattern in (_BY_INDEX, _BY_BITRATE):
        files = sorted(
            (int(name[1]), path)
            for path in sizes.iterdir()
            if (name := pattern.fullmatch(path.name))
        )
        if files:
            break
    else:
        raise InputError(f"{sizes}: no size files; name them video_size_0, ... or NAME_300k, ...")
    sizes_bytes = _read_columns(sizes, [path for _, path in files], are_sizes=True)
    ladder = Ladder(kbps for kbps, _ in files) if pattern is _BY_BITRATE else None
    if not with_quality:
        return Video(sizes_bytes, ladder)
    for qualities in map(folder.joinpath, _QUALITY_FOLDERS):
        if qualities.is_dir():
            return Video(sizes_bytes, ladder, _read_quality(qualities, sizes_bytes.shape))
    raise InputError(f"{folder}: has no vmaf/ or quality/ folder; give a file in it for each rung")


def _read_sabre(name: str, text: Text) -> Video:
    fields = read_documents(name, text)[0]
    segment_ms = number(member(fields, "segment_duration_ms"))
    rungs, segments = member(fields, "bitrates_kbps"), member(fields, "segment_sizes_bits")
    if not (segment_ms > 0 and all(type(each) is list and each for each in (rungs, segments))):
        raise InputError(
            f"{name}: not Sabre's video; it needs segment_duration_ms above zero, and the lists "
            "bitrates_kbps and segment_sizes_bits"
        )
    for place, sizes in enumerate(segments, start=1):
        if type(sizes) is not list or [number(size) > 0 for size in sizes] != [True] * len(rungs):
            raise InputError(
                f"{name}: segment {place}: give a size above zero for each of {len(rungs)} rungs"
            )
    bitrates_kbps = np.array(list(map(number, rungs)))
    order = np.argsort(bitrates_kbps)
    try:
        ladder = Ladder(bitrates_kbps[order].tolist())
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return Video(np.array(segments, float)[:, order] / 8, ladder, segment_s=segment_ms / 1000)


def _read_quality(folder: Path, shape: tuple[int, ...]) -> Floats:
    """Published files are numbered up or down, so their order is taken from their means."""
    paths = sorted(path for path in folder.iterdir() if _NUMBERED.fullmatch(path.name))
    if len(paths) != shape[1]:
        raise InputError(
            f"{folder}: holds {len(paths)} files; give one for each of {shape[1]} rungs"
        )
    quality = _read_columns(folder, paths, are_sizes=False)
    if len(quality) != shape[0]:
        raise InputError(f"{folder}: has {len(quality)} segments, and the sizes have {shape[0]}")
    bitrates = [_BY_BITRATE.fullmatch(path.name) for path in paths]
    keys = [int(name[1]) for name in bitrates if name] if all(bitrates) else quality.mean(axis=0)
    return quality[:, np.argsort(keys)]


def _read_columns(folder: Path, paths: list[Path], *, are_sizes: bool) -> Floats:
    columns = [_read_column(path, are_sizes=are_sizes) for path in paths]
    if len({len(column) for column in columns}) > 1:
        counts = ", ".join(str(len(column)) for column in columns)
        raise InputError(f"{folder}: the rungs have {counts} segments; they must be equal")
    return np.stack(columns, axis=1)


def _read_column(path: Path, *, are_sizes: bool) -> Floats:
    lines = [
        (line_number, cell)
        for line_number, line in enumerate(read_text(path).split("\n"), start=1)
        if (cell := line.partition("#")[0].strip(' \t",;'))
    ]
    while lines and not is_number(lines[0][1]):  # a title or a header
        del lines[0]
    if not lines:
        what = "sizes; give one size in bytes" if are_sizes else "qualities; give one number"
        raise InputError(f"{path}: holds no {what} a line")
    try:
        cells = [cell for _, cell in lines]
        values = parse_counts(cells) if are_sizes else parse_numbers(cells, comma_is_decimal=True)
        if not are_sizes and (known := np.flatnonzero(~np.isnan(values))).size:
            # VMAF has no value for some segments, such as black ones. Their neighbours stand in.
            values = np.interp(np.arange(len(values)), known, values[known])
        usable = values > 0 if are_sizes else np.abs(values) <= MAX_QUALITY
        if not usable.all():
            problem = "a size must be above zero" if are_sizes else "not a quality score"
            raise CellError(int(usable.argmin()), problem)
    except CellError as error:
        raise InputError(f"{path}: line {lines[error.index][0]}: {error}") from error
    return values
