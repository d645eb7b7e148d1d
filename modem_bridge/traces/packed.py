"""A column of text cells, packed so that millions of them cost no more than their characters."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

_CELLS_PER_CHUNK = 2**15


class CellError(ValueError):
    """The cell at `index` cannot be read. The caller knows its file and line."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class Cells:
    """Chunks of text with a cell on each line, stripped, and with plain spaces and digits."""

    def __init__(self, cells: Sequence[str] = ()) -> None:
        self._chunks: list[tuple[int, str]] = []
        self._count = 0
        for start in range(0, len(cells), _CELLS_PER_CHUNK):
            self.extend(cells[start : start + _CELLS_PER_CHUNK])

    @classmethod
    def of(cls, cells: "Cells | Sequence[str]") -> "Cells":
        return cells if isinstance(cells, Cells) else cls(cells)

    def extend(self, cells: Sequence[str]) -> None:
        if not cells:
            return
        chunk = "\n".join(cells)
        if chunk.count("\n") >= len(cells):
            chunk = "\n".join(cell.replace("\n", " ") for cell in cells)
        if not chunk.isascii():
            chunk = unicodedata.normalize("NFKC", chunk)
        edged = f"\n{chunk}\n"
        if "\t" in chunk or (" " in chunk and ("\n " in edged or " \n" in edged)):
            chunk = "\n".join(map(str.strip, chunk.split("\n")))
        self._chunks.append((self._count, chunk))
        self._count += len(cells)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> str:
        first, chunk = next(each for each in reversed(self._chunks) if each[0] <= index)
        return chunk.split("\n")[index - first]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(chunk.split("\n") for _, chunk in self._chunks)

    def chunks(self) -> Sequence[tuple[int, str]]:
        """Each with the index of its first cell."""
        return self._chunks

    def holds(self, text: str) -> bool:
        return any(text in chunk for _, chunk in self._chunks)

    def find(self, pattern: str) -> int | None:
        """The first cell that begins with a match. The pattern must not match a line feed."""
        search = re.compile(f"\n(?:{pattern})", re.MULTILINE).search
        for first, chunk in self._chunks:
            if found := search("\n" + chunk):
                return first + chunk.count("\n", 0, found.start())
        return None

    def edited(self, edit: Callable[[str], str]) -> "Cells":
        """`edit` gets whole chunks, and must keep their lines."""
        result = Cells()
        result._chunks = [(first, edit(chunk)) for first, chunk in self._chunks]
        result._count = self._count
        return result
