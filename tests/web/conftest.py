import os
import shutil
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from packaged_video import make_streams
from stage import Run, open_stage
from support import ROOT

from benchmarks.chromium import find_browser, launch_chromium
from offline_models.playback.policy import at_most
from offline_models.policies.catalog import RULES


def require(present, remedy):
    """In CI, a test that cannot run has failed."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(remedy)


def require_browser(name):
    try:
        find_browser(name)
    except FileNotFoundError as error:
        require(False, str(error))


@pytest.fixture(scope="session")
def node_modules():
    require((ROOT / "node_modules").is_dir(), "install Node.js 20 or later, then run `npm ci`")


@pytest.fixture(scope="session")
def video(tmp_path_factory):
    for tool in ("ffmpeg", "openssl"):
        require(shutil.which(tool), f"install {tool} (Debian: apt install {tool})")
    folder = tmp_path_factory.mktemp("video")
    make_streams(folder)
    return folder


@pytest.fixture(scope="module")
def stage(request, node_modules, video):
    """In Chromium, unless the test's file sets BROWSER."""
    browser = getattr(request.module, "BROWSER", "chromium")
    require_browser(browser)
    with open_stage(browser, video) as opened:
        yield opened


class Zigzag:
    """Another rung for every segment, so that a reply that came late cannot pass for right."""

    def choose(self, state):
        return at_most(np.array([(2, 0, 1)[state.downloads % 3]]), state.allowed)


class Top:
    def choose(self, state):
        return at_most(np.array([state.allowed.shape[1] - 1]), state.allowed)


@pytest.fixture
def play(stage, tmp_path, monkeypatch):
    """`Stage.play`, with the policies zigzag and top on offer."""
    monkeypatch.setitem(RULES, "zigzag", Zigzag())
    monkeypatch.setitem(RULES, "top", Top())
    return partial(stage.play, tmp_path)


@pytest.fixture(scope="module")
def chromium(node_modules):
    require_browser("chromium")
    with launch_chromium() as browser:
        yield browser


@pytest.fixture
def page(chromium):
    with chromium.new_context(viewport={"width": 1280, "height": 900}) as context:
        opened, errors = context.new_page(), []
        opened.set_default_timeout(30_000)
        opened.on("pageerror", lambda error: errors.append(error.stack))
        yield opened
        assert not errors


@pytest.fixture
def media(video):
    """For a player that is no browser."""
    with closing(Run(video, "", "", "")) as server:
        server.pace(12, 0.03)
        yield server
