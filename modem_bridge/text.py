"""Files as people save them, decoded in one place: gzip, byte-order marks, code pages."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from modem_bridge.errors import InputError

MAX_FILE_BYTES = 512 * 2**20  # packed or unpacked; a day of full XCAL rows is about 400 MB
_MAX_LINE_CHARACTERS = 2**21
_PIECE_BYTES = 2**18
_LEGACY_CODE_PAGE = "cp1252"  # names and numbers that matter are ASCII, which all code pages share

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _pieces(path: Path, max_bytes: int) -> Iterator[bytes]:
    """The content of a regular file, unpacked if it is gzip."""
    too_large = InputError(f"{path}: larger than the limit of {max_bytes:,} bytes; split the file")
    try:
        if not path.is_file():
            problem = "not a regular file" if path.exists() else "no such file or folder"
            raise InputError(f"{path}: {problem}; check the path")
        if path.stat().st_size > max_bytes:
            raise too_large
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            while piece := file.read(_PIECE_BYTES):
                if file.tell() > max_bytes:
                    raise too_large
                yield piece
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: damaged gzip file ({error}); pack or copy it again") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its rights") from error


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The content of a regular file, unpacked if it is gzip."""
    for _ in _pieces(path, max_bytes):  # so that a file that swells is refused before it is held
        pass
    return b"".join(_pieces(path, max_bytes))


class Text:
    """What `read_text` gives, in pieces, so that a large file is never held whole."""

    def __init__(self, source: Path | str) -> None:
        """A string is the text itself."""
        self._source = source
        if isinstance(source, str):
            self.line_count = source.count("\n")
        else:
            pieces = _pieces(source, MAX_FILE_BYTES)
            self.line_count = sum(piece.count(b"\n") or piece.count(b"\r") for piece in pieces)
        self.head = next(self.pieces(), "")  # enough to tell the format by

    @classmethod
    def of(cls, text: "Text | str") -> "Text":
        return text if isinstance(text, Text) else cls(text)

    def pieces(self) -> Iterator[str]:
        if isinstance(self._source, str):
            for start in range(0, len(self._source), _PIECE_BYTES):
                yield self._source[start : start + _PIECE_BYTES]
            return
        decoder, newlines = None, io.IncrementalNewlineDecoder(None, translate=True)
        for content in _pieces(self._source, MAX_FILE_BYTES):
            decoder = decoder or codecs.getincrementaldecoder(_encoding(content))()
            try:
                piece = decoder.decode(content)
            except UnicodeDecodeError:
                decoder.reset()
                piece = content.decode(_LEGACY_CODE_PAGE, errors="replace")
            if "\0" in piece:
                raise _not_text(self._source)
            yield newlines.decode(piece).replace("\ufeff", "").replace("\x1a", "")

    def blocks(self) -> Iterator[str]:
        """Pieces that hold whole lines, each with its line feed."""
        rest = ""
        for piece in self.pieces():
            lines, newline, rest = (rest + piece).rpartition("\n")
            if len(rest) > _MAX_LINE_CHARACTERS:
                name = self._source if isinstance(self._source, Path) else "the text"
                raise InputError(f"{name}: not lines of text; export it again")
            if newline:
                yield lines + newline
        if rest:
            yield rest + "\n"


def _not_text(path: Path) -> InputError:
    return InputError(f"{path}: not a text file; export it as CSV or plain text")


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES, *, noisy: bool = False) -> str:
    """The file's text, with every kind of line ending turned into a line feed.

    Zero bytes mark a binary file, unless the file is `noisy`.
    """
    content = read_bytes(path, max_bytes)
    text = _decode(content, _encoding(content))
    if "\0" in text and not noisy:
        raise _not_text(path)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def read_lines(path: Path) -> Iterator[str]:
    """As `read_text`, a line at a time, for files of any size."""
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            encoding = _encoding(file.peek(64))
            text = io.TextIOWrapper(
                file, encoding, errors="surrogateescape" if encoding == "utf-8" else "replace"
            )
            while line := text.readline(_MAX_LINE_CHARACTERS):
                if len(line) == _MAX_LINE_CHARACTERS or "\0" in line:
                    raise InputError(f"{path}: not lines of text; export it again")
                yield line if line.isascii() else _repaired(line)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: damaged gzip file ({error}); pack or copy it again") from error


def _repaired(line: str) -> str:
    return _decode(line.encode(errors="surrogateescape"), "utf-8").replace("\ufeff", "")


def _decode(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode(_LEGACY_CODE_PAGE, errors="replace")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:64]
    for zeros, letters, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros and not any(zeros) and all(letters):
            return encoding
    return "utf-8"
