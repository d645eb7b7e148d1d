"""Live streams in Chromium: whole segments, and low-latency DASH and HLS."""

import re

import pytest

pytestmark = pytest.mark.browser


def test_a_live_player_takes_the_rung_and_catches_up(play):
    script = """
        pick({
          dashjs: () => player.updateSettings({streaming: {delay: {liveDelay: 14}}}),
          hlsjs: () => (player.config.liveSyncDuration = player.userConfig.liveSyncDuration = 14),
        });
        const target = () => player.targetLatency ?? player.getSettings().streaming.delay.liveDelay;
        await server("start_broadcast", 16);
        await play("live");
        await until(() => decisions.length >= 7 && video.currentTime && video.playbackRate > 1);
        notes.steered = [video.playbackRate, target() < 14];
        video.currentTime += 0.1; // as over a gap
        await decided(2);
        notes.afterGap = video.playbackRate;
        video.playbackRate = 0.5; // the viewer's own choice
        await until(() => target() === 14);
        notes.viewers = video.playbackRate;
        video.playbackRate = 1;
        await until(() => video.playbackRate > 1);
        detach();
        notes.detached = [video.playbackRate, target()];
    """
    for run in play(script, ["dashjs", "hlsjs", "dashjs-oldest", "hlsjs-oldest"])[0]:
        expected = {"steered": [1.05, True], "afterGap": 1.05, "viewers": 0.5, "detached": [1, 14]}
        assert run.notes == expected, run
        decisions = run.stored("rung, live_latency_s, network", "decisions")
        rungs, latencies_s, networks = zip(*decisions, strict=True)
        fetched = [rung for (rung,) in run.stored("rung", "outcomes")]
        assert fetched[1:7] == list(rungs[:6]) and rungs[-1] == 2, run
        assert 6 < latencies_s[-1] < 24 and set(networks) == {"unknown-live"}, run


@pytest.mark.parametrize(
    ("form", "players"), [("mpd", ("dashjs", "shaka")), ("m3u8", ("hlsjs", "shaka"))]
)
def test_a_low_latency_stream_is_steered_and_stays_near_the_edge(play, form, players):
    script = f"""
        await server("start_broadcast", 6);
        await play("live-low", "{form}");
        await until(() => video.played.length);
        const [beganMs, beganS] = [performance.now(), video.currentTime];
        await until(() => video.currentTime > beganS + 9 && (isStock || decisions.length >= 4));
        notes.lostS = (performance.now() - beganMs) / 1000 - (video.currentTime - beganS);
    """
    runs, controls = play(script, players, players, {"policy": "zigzag"})
    for run, stock in zip(runs, controls, strict=True):
        reports = [request["lastDownload"] for request in run.reports()]
        named = [reply["rungId"] for reply in run.replies("Decide")]
        assert (
            len(named) >= 4 and [own["rungId"] for own in reports[1:]] == named[: len(reports) - 1]
        ), run
        assert {own["durationS"] for own in reports} == {2}, run
        stock_lost_s = max(stock.notes["lostS"], 0)  # a late starter jumps to the edge
        assert run.notes["lostS"] < stock_lost_s + 1.5 + run.lag_s, run
        files = [own.name for _, _, own in run.segments() if own.end_s][8:]
        if (stock.name, form) == ("shaka", "m3u8"):
            # On a busy page, Shaka asks again for the very same part, with or without an adapter.
            files = set(files)
        names = [re.sub(r"stream\d", "", file) for file in files]
        assert len(names) == len(set(names)), run  # once under way, nothing is fetched twice
        assert run.sent("OpenSession")[0]["chunked"], run


@pytest.mark.parametrize("repeated", [None, 8, 9, 11])
@pytest.mark.parametrize("address", ["part{}", "one-file"])
def test_a_part_that_is_fetched_again_counts_once(page, media, repeated, address):
    numbers = sorted([*range(2, 16), *([repeated] if repeated else [])])
    parts = [
        {"url": address.format(n), "startS": n / 2, "endS": (n + 1) / 2, "sizeBytes": 100}
        for n in numbers
    ]
    page.goto(f"{media.url}/adapters/timeline.js")
    segments = page.evaluate(
        """async (given) => {
            const parts = new (await import(location.href)).Parts();
            return given.flatMap((part) => parts.add(part, part.endS % 2 === 0) ?? []);
        }""",
        parts,
    )
    seen = [(own["startS"], own["endS"], own["sizeBytes"]) for own in segments]
    assert seen == [(2, 4, 400), (4, 6, 400), (6, 8, 400)]
