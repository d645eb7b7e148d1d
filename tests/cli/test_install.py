"""The two lighter installs: torch's CPU build, and no torch at all."""

import os
import subprocess
import sys
import tomllib
import venv
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from support import ROOT, download, wait_for

from agent.client import Client, messages

SERVING = [
    line for line in (ROOT / "packaging/serving.txt").read_text().splitlines() if line[0] != "#"
]


def test_the_serving_list_is_the_dependencies_less_those_of_training():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    training = ("torch", "onnx", "safetensors")
    assert [each for each in dependencies if Requirement(each).name not in training] == SERVING


def link_with_its_needs(name, site):
    distribution = metadata.distribution(name)
    for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
        if not (site / top).exists():
            (site / top).symlink_to(distribution.locate_file(top))
    for needed in map(Requirement, distribution.requires or []):
        if not needed.marker or needed.marker.evaluate({"extra": ""}):
            link_with_its_needs(needed.name, site)


@pytest.mark.slow
def test_an_install_of_the_serving_list_alone_serves(tmp_path):
    venv.create(tmp_path / "venv", symlinks=True)
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    (site / "linkwise.pth").write_text(str(ROOT))
    for each in SERVING:
        link_with_its_needs(Requirement(each).name, site)
    assert not (site / "torch").exists()
    command = [tmp_path / "venv/bin/python", "-I", "-m", "agent.cli.main"]
    state = tmp_path / "state"
    flags = ["--state-dir", state, "--web-port", "0"]
    with subprocess.Popen([*command, "serve", *flags]) as daemon:
        try:
            wait_for(lambda: (state / "address").exists() or daemon.poll() is not None, 120)
            with Client(state_dir=state, timeout_s=30) as client:
                playback = client.open({"low": 500, "sd": 1000}, segment_s=4, buffer_target_s=30)
                reply = playback.decide(download(), buffer_s=10)
                assert reply.policy == messages.POLICY_KIND_OFFLINE
                assert client.status().tuner.activity == "off, because torch is not installed"
        finally:
            daemon.terminate()
    refused = subprocess.run(
        [*command, "train", "ea3c", ROOT / "traces", "--out", tmp_path / "model"],
        capture_output=True,
        text=True,
    )
    assert refused.returncode == 2 and "torch is not installed" in refused.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the default build is small")
@pytest.mark.parametrize(
    ("found_with", "tries", "warns"),
    [("no-deps", 1, False), ("INDEX", 2, False), ("none", 2, True)],
)
def test_make_prefers_the_cpu_build_and_falls_back(tmp_path, found_with, tries, warns):
    pip = tmp_path / "pip"
    pip.write_text(f'#!/bin/sh\necho "$*" >> "$LOG"\necho "$*" | grep -q {found_with}\n')
    pip.chmod(0o700)
    done = subprocess.run(
        [ROOT / "packaging/install_cpu_torch.sh", pip, "INDEX"],
        env={**os.environ, "LOG": str(tmp_path / "log")},
        capture_output=True,
        text=True,
        check=True,
    )
    assert (tmp_path / "log").read_text().count("+cpu") == tries
    assert ("default build" in done.stderr) == warns
