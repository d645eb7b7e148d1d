"""Results go to standard output; progress and warnings go to standard error."""

import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

_PLAIN_PROGRESS_LINES = 10


class JsonFormatter(logging.Formatter):
    """One object a line. A record's `fields`, if it has any, become keys."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time_s": round(record.created, 3),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def print_json(fields: Mapping[str, object]) -> None:
    print(json.dumps(fields, indent=2, allow_nan=False))


def print_pairs(pairs: Iterable[tuple[str, object]]) -> None:
    print_table(list(pairs))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Plain aligned text, which is never cut to the terminal's width or read as markup."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )


@contextmanager
def progress(title: str) -> Iterator[Callable[[float, str], None]]:
    """Gives a function of (share done, note): a bar on a terminal, and a few lines in a log."""
    if not sys.stderr.isatty():
        printed = 0

        def print_line(share: float, note: str) -> None:
            nonlocal printed
            if int(share * _PLAIN_PROGRESS_LINES) > printed:
                printed = int(share * _PLAIN_PROGRESS_LINES)
                print(f"{title} {share:4.0%}  {note}", file=sys.stderr)

        yield print_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    note_column = TextColumn("{task.description}", markup=False)
    columns = title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), note_column
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda share, note: bar.update(task, completed=share, description=note)
