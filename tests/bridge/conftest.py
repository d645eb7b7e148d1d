import os

import pytest
from fake_sysfs import Sysfs


@pytest.fixture
def plug(tmp_path):
    modems = []

    def plug_in(kind, *arguments, **options):
        modems.append(kind(tmp_path / f"tty{len(modems)}", *arguments, **options))
        return modems[-1]

    yield plug_in
    for modem in modems:
        modem.unplug()


@pytest.fixture
def tools(tmp_path, monkeypatch):
    """Puts scripts of the given output in the place of system tools."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def install(name, output, status=0):
        (folder / f"{name}.out").write_text(output)
        (folder / name).write_text(
            f'#!/bin/sh\necho "$LC_ALL $@" > "$0.args"; cat "$0.out" >&{1 + status}; exit {status}'
        )
        (folder / name).chmod(0o700)
        return folder / f"{name}.args"

    return install


@pytest.fixture
def sysfs(tmp_path, monkeypatch):
    monkeypatch.setattr("modem_bridge.network.sysfs.SYS", tmp_path / "sys")
    return Sysfs(tmp_path / "sys")
