"""Segment sizes of a real encode: a folder with one file per rung, one size in bytes a line."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.text import read_text
from modem_bridge.traces.cells import CellError, is_number, parse_numbers
from modem_bridge.traces.trace import Floats
from offline_models.playback.ladder import Ladder

_BY_INDEX = re.compile(r"video_size_(\d+)(\.\w+)?", re.IGNORECASE)
_BY_BITRATE = re.compile(r"(?:.*_)?(\d+)k(\.\w+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Video:
    sizes_bytes: Floats  # [segment, rung]
    ladder: Ladder | None  # known when the file names give bitrates


def read_video(folder: Path) -> Video:
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder; give the folder that holds the size files")
    if (folder / "size").is_dir():
        folder /= "size"
    for pattern in (_BY_INDEX, _BY_BITRATE):
        files = sorted(
            (int(name[1]), path)
            for path in folder.iterdir()
            if (name := pattern.fullmatch(path.name))
        )
        if not files:
            continue
        columns = [_read_sizes(path) for _, path in files]
        if len({len(column) for column in columns}) > 1:
            counts = ", ".join(str(len(column)) for column in columns)
            raise InputError(f"{folder}: the rungs have {counts} segments; they must be equal")
        ladder = Ladder(number for number, _ in files) if pattern is _BY_BITRATE else None
        return Video(np.stack(columns, axis=1), ladder)
    raise InputError(f"{folder}: no size files; name them video_size_0, ... or NAME_300k, ...")


def _read_sizes(path: Path) -> Floats:
    lines = [
        (number, cell)
        for number, line in enumerate(read_text(path).split("\n"), start=1)
        if (cell := line.partition("#")[0].strip(' \t",;'))
    ]
    while lines and not is_number(lines[0][1]):  # a title or a header
        del lines[0]
    if not lines:
        raise InputError(f"{path}: holds no sizes; give one size in bytes a line")
    try:
        sizes_bytes = parse_numbers([cell for _, cell in lines], comma_is_decimal=False)
        if not (sizes_bytes > 0).all():
            raise CellError(int((sizes_bytes > 0).argmin()), "a size must be above zero")
    except CellError as error:
        raise InputError(f"{path}: line {lines[error.index][0]}: {error}") from error
    return sizes_bytes
