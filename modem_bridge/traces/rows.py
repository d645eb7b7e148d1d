"""Splitting the rows below a header into columns of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces.headers import SPACES, Header

# The cells of each wanted column, and the line on which each row ends.
Batch = tuple[list[list[str]], NDArray[np.int32]]
_COMMENT = re.compile(r"#(?!(N/A|[A-Z/0]+[!?])$)")  # but not a spreadsheet's #DIV/0!
_CELLS_PER_BATCH, _FEWEST_ROWS_PER_BATCH = 2**15, 256


class RowSplitter:
    def __init__(self, name: str, header: Header, places: Sequence[int]) -> None:
        self.dropped: Counter[str] = Counter()
        self._name, self._header, self._places = name, header, places
        self._width, self._line = len(header.keys), header.line

    def batches(self, text: Text) -> Iterator[Batch]:
        blocks = self._below_header(text.blocks())
        for block in blocks:
            if '"' in block:  # a quoted cell may run on into the next block
                yield from self._split_with_care(chain([block], blocks))
            elif batch := self._split_at_once(block):
                yield batch
            else:
                yield from self._split_with_care([block])

    def _below_header(self, blocks: Iterable[str]) -> Iterator[str]:
        lines_to_skip = self._header.line
        for block in blocks:
            *skipped, rest = block.split("\n", lines_to_skip)
            lines_to_skip -= len(skipped)
            if self._header.delimiter == SPACES:
                rest = re.sub("#.*", "", rest).replace("\t", " ")
            if rest:
                yield rest

    def _split_at_once(self, block: str) -> Batch | None:
        """Several times faster than `csv`, but only for a block in which every row is whole."""
        delimiter, stride = self._header.delimiter, self._width + 1
        if "#" in block or f"\n{delimiter * (self._width - 1)}\n" in f"\n{block}":
            return None
        marked, count = block.replace("\n", f"{delimiter}\0{delimiter}"), block.count("\n")
        cells = marked.split() if delimiter == SPACES else marked.split(delimiter)[:-1]
        if len(cells) != stride * count or cells[self._width :: stride].count("\0") != count:
            return None
        first, self._line = self._line + 1, self._line + count
        lines = np.arange(first, first + count, dtype=np.int32)
        return [cells[place::stride] for place in self._places], lines

    def _split_with_care(self, blocks: Iterable[str]) -> Iterator[Batch]:
        lines, above = chain.from_iterable(map(io.StringIO, blocks)), self._line
        reader = csv.reader(lines, delimiter=self._header.delimiter, skipinitialspace=True)
        size = max(_FEWEST_ROWS_PER_BATCH, _CELLS_PER_BATCH // self._width)
        try:
            while rows := list(islice(reader, size)):
                heights = np.ones(len(rows), np.int32)
                if above + reader.line_num - self._line > len(rows):
                    heights += ["".join(row).count("\n") for row in rows]
                numbers = self._line + heights.cumsum(dtype=np.int32)
                self._line = above + reader.line_num
                are_whole = set(map(len, rows)) == {self._width}
                firsts = list(map(itemgetter(0), rows)) if are_whole else [""]
                if not all(firsts) or "#" in "".join(firsts):
                    is_data = list(map(self._is_data, rows, numbers.tolist()))
                    rows = [row for row, keep in zip(rows, is_data, strict=True) if keep]
                    numbers = numbers[is_data]
                yield [list(map(itemgetter(place), rows)) for place in self._places], numbers
        except csv.Error as error:
            line = above + reader.line_num
            raise InputError(f"{self._name}: line {line}: {error}; check its quotes") from error

    def _is_data(self, row: list[str], line: int) -> bool:
        if not "".join(row).strip() or (row[0][:1] == "#" and _COMMENT.match(row[0])):
            return False
        if len(row) < self._width and len(row) <= max(self._places):
            self.dropped["rows cut short"] += 1
            return False
        if len(row) > self._width and "".join(row[self._width :]).strip():
            raise InputError(
                f"{self._name}: line {line} has more cells than the header; "
                "quote numbers that hold a comma, or separate cells with semicolons"
            )
        return True
