"""Sources by their `--source` spec: KIND or KIND:ARGUMENT.

Those that `auto` never opens are imported when they are named, to keep the daemon small.
"""

from collections.abc import Callable, Iterable
from importlib.metadata import entry_points
from pathlib import Path

from modem_bridge.errors import InputError
from modem_bridge.sources import commands
from modem_bridge.sources.counter import CounterSource
from modem_bridge.sources.source import Source

ENTRY_POINT_GROUP = "linkwise.sources"
# These only read what the system already knows. None opens a serial port.
SAFE_SPECS = ("mmcli", "iw", "android:termux")
_CAPTURE_ENDINGS = (".qmdl", ".mi2log", ".gz")


def _replay(argument: str, now_s: float) -> Source:
    from modem_bridge.sources.replay import ReplaySource
    from modem_bridge.traces import join_traces, read_traces

    trace = join_traces(read_traces([argument]))
    if not trace.link:
        raise InputError(f"source: {argument} holds no radio values to replay; use a modem log")
    return ReplaySource(trace, trace.link, now_s)


def _diag(argument: str, now_s: float) -> Source:
    from modem_bridge.sources.diag import DiagFileSource, DiagSource

    if Path(argument).is_file() or argument.lower().endswith(_CAPTURE_ENDINGS):
        return DiagFileSource(Path(argument), now_s)
    return DiagSource(argument)


def _at(port: str, *, with_csi: bool) -> Source:
    from modem_bridge.sources.at import AtSource

    return AtSource(port, with_csi=with_csi)


def _srsue(argument: str, _: float) -> Source:
    from modem_bridge.sources.srsue import SrsueSource

    return SrsueSource(Path(argument))


# Per kind: how its argument is written (in brackets if optional), and what opens it.
_KINDS: dict[str, tuple[str, Callable[[str, float], Source]]] = {
    "counter": ("[:INTERFACE]", lambda argument, _: CounterSource(argument or None)),
    "diag": (":PORT_OR_FILE", _diag),
    "at": (":PORT", lambda argument, _: _at(argument, with_csi=False)),
    "at-csi": (":PORT", lambda argument, _: _at(argument, with_csi=True)),
    "mmcli": ("[:MODEM]", lambda argument, _: commands.modem_manager(argument, turn_on=True)),
    "qmicli": ("[:DEVICE]", lambda argument, _: commands.qmi(argument)),
    "srsue": (":FILE", _srsue),
    "android": ("[:WAY]", lambda argument, _: commands.android_phone(argument)),
    "iw": ("[:INTERFACE]", lambda argument, _: commands.wifi(argument)),
    "replay": (":TRACE", _replay),
}
BUILT_IN_KINDS = tuple(_KINDS)


def added_kinds() -> list[str]:
    """The kinds that other packages offer."""
    return sorted(entry_points(group=ENTRY_POINT_GROUP).names - _KINDS.keys())


def open_sources(specs: Iterable[str], now_s: float) -> list[Source]:
    """Devices are opened by the first poll, so one that is unplugged now can come later."""
    specs = list(dict.fromkeys(specs))
    sources = [open_source(spec, now_s) for spec in specs if spec not in ("auto", "none")]
    if "auto" in specs:
        named = {source.name for source in sources}
        if CounterSource.name not in named:
            sources.append(CounterSource())
        for spec in SAFE_SPECS:
            if spec.partition(":")[0] not in named and (source := _if_working(spec, now_s)):
                sources.append(source)
    return sources


def _if_working(spec: str, now_s: float) -> Source | None:
    try:
        open_unasked(spec, now_s).poll(now_s)
        return open_unasked(spec, now_s)  # a source may give a value only once
    except Exception:  # nobody asked for this source, so no fault of its may end the daemon
        return None


def open_unasked(spec: str, now_s: float) -> Source:
    """For a source that the user did not name, and that must therefore turn nothing on."""
    return commands.modem_manager("") if spec == "mmcli" else open_source(spec, now_s)


def open_source(spec: str, now_s: float) -> Source:
    kind, _, argument = spec.partition(":")
    if kind in _KINDS:
        form, open_kind = _KINDS[kind]
        if not argument and form.startswith(":"):
            raise InputError(f"source: got {spec!r}; write it as {kind}{form}")
        return open_kind(argument, now_s)
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=kind):
        try:
            added: Source = entry.load()(argument)
        except Exception as error:  # another package's fault is still a message, not a traceback
            raise InputError(f"source: {kind} ({entry.value}) failed to open: {error}") from error
        return added
    choices = ["auto", *(kind + form for kind, (form, _) in _KINDS.items()), *added_kinds(), "none"]
    raise InputError(f"source: got {spec!r}; choose from {', '.join(choices)}")
