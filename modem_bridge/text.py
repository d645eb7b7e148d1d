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

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The content of a regular file, unpacked if it is gzip."""
    too_large = InputError(f"{path}: larger than the limit of {max_bytes:,} bytes; split the file")
    try:
        if not path.is_file():
            problem = "not a regular file" if path.exists() else "no such file or folder"
            raise InputError(f"{path}: {problem}; check the path")
        if path.stat().st_size > max_bytes:
            raise too_large
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                content = packed.read(max_bytes + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: damaged gzip file ({error}); pack or copy it again") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its rights") from error
    if len(content) > max_bytes:
        raise too_large
    return content


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES, *, noisy: bool = False) -> str:
    """The file's text, with every kind of line ending turned into a line feed.

    Zero bytes mark a binary file, unless the file is `noisy`.
    """
    content = read_bytes(path, max_bytes)
    text = _decode(content, _encoding(content))
    if "\0" in text and not noisy:
        raise InputError(f"{path}: not a text file; export it as CSV or plain text")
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
        # Names and numbers that matter are ASCII, which all legacy code pages share.
        return content.decode("cp1252", errors="replace")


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
