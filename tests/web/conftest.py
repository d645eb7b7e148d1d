import os
import re
import shutil
from contextlib import ExitStack, closing

import pytest
from support import ROOT

from agent.web.demo.media import PLAYERS, make_video, player_script, video_arguments
from agent.web.demo.server import MediaServer, PacedLink
from benchmarks.chromium import launch_chromium
from modem_bridge.traces.synthetic import stepped_trace

LADDER_KBPS, SEGMENT_S, SEGMENTS = (200, 500, 1200), 2, 20


def require(present, remedy):
    """In CI, a test that cannot run has failed."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(remedy)


@pytest.fixture(scope="session")
def node_modules():
    require((ROOT / "node_modules").is_dir(), "install Node.js 20 or later, then run `npm ci`")


@pytest.fixture(scope="session")
def video(tmp_path_factory):
    require(shutil.which("ffmpeg"), "install ffmpeg (Debian: apt install ffmpeg)")
    folder = tmp_path_factory.mktemp("video")
    make_video(folder, video_arguments(LADDER_KBPS, SEGMENT_S, SEGMENTS))
    return folder


@pytest.fixture(scope="module")
def chromium(node_modules):
    with ExitStack() as stack:
        try:
            browser = stack.enter_context(launch_chromium())
        except FileNotFoundError as error:
            require(False, str(error))
        yield browser


@pytest.fixture
def page(chromium):
    with chromium.new_context(viewport={"width": 1280, "height": 900}) as context:
        opened, errors = context.new_page(), []
        opened.set_default_timeout(30_000)
        opened.on("pageerror", lambda error: errors.append(error.stack))
        yield opened
        assert not errors


class Media(MediaServer):
    def pace(self, *steps):
        self.link = PacedLink(stepped_trace(*steps), first_byte_s=0.03)

    def fetched(self, whole=False):
        """(segment, rung) of each request for a video segment, in order."""
        names = [request.name for request in self.requests if request.end_s or not whole]
        found = (re.fullmatch(r"chunk-stream([012])-(\d+)\.m4s", name) for name in names)
        return [(int(match[2]) - 1, int(match[1])) for match in found if match]


@pytest.fixture
def media(video, node_modules):
    with closing(Media(video, {name: player_script(name) for name in PLAYERS}, None)) as server:
        server.pace((100, 12))
        yield server
