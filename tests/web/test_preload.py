import pytest
from test_players import daemon_with, decided, play  # noqa: F401

pytestmark = [pytest.mark.browser, pytest.mark.parametrize("player", ["shaka"])]


def test_a_preloaded_video_stays_out_of_the_one_that_plays(daemon_with, play, page):  # noqa: F811
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    with daemon_with("zigzag") as url:
        play(url, 6, speed=2)
        decided(page, 2)
        page.evaluate("async () => { await player.preload('media/next/manifest.mpd') }")
        decided(page, 6)
    assert 0 < sum("/next/chunk" in url for url in requested) <= 4
