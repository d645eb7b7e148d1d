"""Coverage-guided fuzzing of our parsers: python tests/fuzz.py TARGET CORPUS [libFuzzer flags]

It needs `pip install atheris`, and is no part of `make test`. A parser may raise InputError and
nothing else. Turn each find into a test beside that parser's others.
"""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path


def targets():
    """Each takes the path of a file that is alone in its folder."""
    from agent.settings import load_settings
    from agent.trial.playbacks import read_playbacks
    from modem_bridge.parsers import diag, diag_frames
    from modem_bridge.parsers.files import TEXT_PARSERS, parse_file
    from modem_bridge.traces import read_trace
    from offline_models.card import read_card
    from offline_models.live.video import read_broadcast
    from offline_models.playback.video import read_video

    def named(name, read):
        return lambda path: read(path.rename(path.with_name(name)).parent)

    def framed(path):
        """No mutation would pass a frame's checksum."""
        return diag.parse(b"".join(map(diag_frames.frame, path.read_bytes().split(b"\n\n"))))

    return {
        **{
            kind: lambda path, kind=kind: parse_file(kind, path) for kind in [*TEXT_PARSERS, "diag"]
        },
        "diag-logs": framed,
        "trace": read_trace,
        "video": named("video_size_0", read_video),
        "frames": named("frame_trace_0", read_broadcast),
        "card": named("card.json", read_card),
        "export": lambda path: read_playbacks([path]),
        "settings": lambda path: load_settings(path, {}),
    }


def survives(target, content, folder):
    from modem_bridge.errors import InputError

    (folder / "input").write_bytes(content)
    with contextlib.suppress(InputError), warnings.catch_warnings(action="error"):
        target(folder / "input")


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["agent", "modem_bridge", "offline_models"]):
        chosen = targets()[sys.argv.pop(1)]
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        atheris.Setup(sys.argv, lambda content: survives(chosen, content, Path(scratch)))
        atheris.Fuzz()
