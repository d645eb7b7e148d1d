"""What the README, the docs and the systemd unit tell a user to do."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import LINKWISE, ROOT, linkwise, wait_for
from typer.main import get_command

from agent.cli.main import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands(page):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
    return [
        shlex.split(line, comments=True) for line in blocks.replace("\\\n", "").splitlines() if line
    ]


@pytest.mark.slow
def test_the_readmes_commands_run(tmp_path):
    """The demos and `play` need a player or minutes, and have their own tests."""
    shutil.copytree(ROOT / "traces", tmp_path / "traces")
    ran, daemon = [], None
    try:
        for program, *words in commands(PAGES[0]):
            if program == "make":
                subprocess.run(["make", "-n", *words], cwd=ROOT, check=True, capture_output=True)
            elif program == "linkwise" and words[0] == "serve":
                words = ["0" if w == "8765" else w for w in words if w != "&"]  # any free port
                daemon = subprocess.Popen([LINKWISE, *words], cwd=tmp_path)
                wait_for(Path(os.environ["XDG_STATE_HOME"], "linkwise/address").exists)
            elif program == "linkwise" and words[0] not in ("demo", "play"):
                assert linkwise(*words, cwd=tmp_path).stdout
                ran.append(words[0])
    finally:
        if daemon:
            daemon.terminate()
            assert daemon.wait() == 0
    assert {"status", "replay", "eval"} <= set(ran)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_documented_flag_and_link_exists(page):
    for program, *words in commands(page):
        command = get_command(app)
        while program == "linkwise" and hasattr(command, "commands"):
            command = command.commands[words.pop(0).partition("|")[0]]
        if program == "linkwise":
            known = {flag for option in command.params for flag in option.opts}
            assert {word for word in words if word.startswith("--")} <= known
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.slow
@pytest.mark.parametrize("words", [["--help"], ["status"]])
def test_help_and_status_load_neither_torch_nor_a_model(words):
    command = [sys.executable, "-X", "importtime", LINKWISE, *words]
    imported = subprocess.run(command, capture_output=True, text=True).stderr
    assert " typer" in imported and not re.search(r" (torch|onnxruntime)\b", imported)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    (tmp_path / ".local/bin").mkdir(parents=True)
    (tmp_path / ".local/bin/linkwise").symlink_to(LINKWISE)
    done = subprocess.run(
        ["systemd-analyze", "--user", "verify", ROOT / "packaging/linkwise.service"],
        env={**os.environ, "HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "linkwise.service" not in done.stderr, done.stderr
