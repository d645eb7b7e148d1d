"""Reading Linux's descriptions of devices. Whatever is missing or denied reads as empty."""

from pathlib import Path

SYS = Path("/sys")


def read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def children(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


def driver(device: Path) -> str:
    try:
        return (device / "driver").readlink().name
    except OSError:
        return ""


def inherited(device: Path, name: str) -> str:
    """An attribute of the device, or else of the nearest one that it is plugged into."""
    try:
        device = device.resolve()
    except OSError:
        return ""
    return next(filter(None, (read(folder / name) for folder in (device, *device.parents))), "")
