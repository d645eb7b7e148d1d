"""Unmodified players in Chromium, against the real daemon. Scripts run in `pages/frame.js`."""

import json
import signal
import socket
import threading
from contextlib import ExitStack

import pytest
from stage import EVERY, NEWEST, OLDEST
from support import serving

pytestmark = pytest.mark.browser

ZIGZAG, TOP = {"policy": "zigzag"}, {"policy": "top"}


def test_every_segment_is_fetched_once_at_the_daemons_rung_and_reported_truly(play):
    script = "await play('sound'); await until(() => decisions.length >= 20 && video.currentTime)"
    runs, _ = play(script, EVERY, arm=ZIGZAG)
    for run in runs:
        chosen = [rung for (rung,) in run.stored("rung", "decisions")]
        assert chosen == [0, 1, 2] * 6 + [0, 1], run
        assert run.fetched()[1:] == list(enumerate(chosen[:19], start=1)), run

        reports = run.stored("rung, size_bytes, ignored, download_s", "outcomes")
        for report, (_, rung, request) in zip(reports, run.segments(), strict=True):
            assert report[:3] == (rung, request.size_bytes, None), run
            assert report[3] > request.end_s - request.start_s - 0.05, run
        ((name, stream),) = run.stored("player, stream", "sessions")
        assert name.lower().replace(".", "").startswith(run.name)
        assert (json.loads(stream)["segments"], json.loads(stream)["segment_s"]) == (20, 2), run
        endings = run.stored("ending, startup_s > 0, missed_decisions", "endings")
        assert endings == [("left", 1, 0)], run


def test_playback_goes_on_through_a_cap_and_a_seek_which_is_no_stall(play):
    script = """
        const cap = (on) => pick({
          dashjs: () => setDashjsAbr({maxBitrate: {video: on ? 600 : -1}}),
          hlsjs: () => (player.autoLevelCapping = on ? 1 : -1),
          shaka: () => player.configure("abr.restrictions.maxBandwidth", on ? 600e3 : Infinity),
        });
        setBuffer(6); setSpeed(2); await play();
        notes.before = (await decided(3)).at(-1);
        cap(true);
        const from = (await server("fetched")).length;
        notes.capped = (await decided(3)).at(-1);
        notes.fetched = (await server("fetched")).slice(from + 1).map(([, rung]) => rung);
        cap(false);
        notes.after = (await decided(2)).at(-1);
        await server("pace", 20, 0.7); // long enough that the seek's wait would show as a stall
        setSpeed(1); video.currentTime = 38.9;
        await until(() => calls.some(({request}) => request.ending));
    """
    for run in play(script, arm=TOP)[0]:
        assert [run.notes[when] for when in ("before", "capped", "after")] == [1200, 500, 1200], run
        assert set(run.notes["fetched"]) == {1}, run
        ((ending, stall_s),) = run.stored("ending, stall_s", "endings")
        assert ending == "finished" and stall_s < run.stall_s + 0.6, run
        (after_seek,) = [request for request in run.sent("Decide") if request["seeked"]]
        assert not after_seek["abandoned"], run


def test_a_video_is_finished_even_when_the_element_never_says_so(play):
    script = """
        // Chromium drops the event when dash.js's timer pauses the video at its last instant.
        addEventListener("ended", (event) => event.stopImmediatePropagation(), true);
        setBuffer(4); setSpeed(2); await play();
        await until(() => decisions.length && video.currentTime > 0.2);
        video.currentTime = 38.2;
        await until(() => calls.some(({request}) => request.ending));
    """
    for run in play(script, arm=TOP)[0]:
        assert run.position_s > 39.7 and run.stored("ending", "endings") == [("finished",)], run


def test_a_hung_or_killed_daemon_costs_one_deadline_and_is_rejoined(stage, tmp_path):
    script = """
        setBuffer(6); setSpeed(2); await attach(1000); await load();
        await decided(2);
        await server("hang");
        const hungAtS = video.currentTime;
        await decided(3, false);
        await until(() => video.currentTime > hungAtS + 7); // past all that was buffered
        video.pause();
        await server("restart");
        await video.play();
        await decided(2);
    """
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with stage.servers(script, NEWEST) as runs, ExitStack() as stack:
        flags = ["--web-port", port, "--tuning", "off", "--source", "none"]
        flags += [word for run in runs for word in ("--allow-origin", run.url)]
        process, _ = stack.enter_context(serving(tmp_path, *flags))
        stack.callback(process.kill)

        def restart():
            process.kill()
            process.wait()
            stack.enter_context(serving(tmp_path, *flags))

        hanging = threading.Barrier(len(runs), lambda: process.send_signal(signal.SIGSTOP), 60)
        restarting = threading.Barrier(len(runs), restart, 60)
        for run in runs:
            run.daemon_url = f"http://127.0.0.1:{port}"
            run.hang, run.restart = hanging.wait, restarting.wait
        stage.show(runs, warns=True)
    for run in runs:
        assert (
            len(run.warnings) == 1
            and run.sent("CloseSession")[0]["viewing"]["missedDecisions"] >= 3
        )
        assert len({request["playbackId"] for request in run.sent("OpenSession")}) == 1
        assert len(run.replies("OpenSession")) == 2


def test_in_the_player_arm_the_stock_abr_decides_and_is_observed(play):
    script = """
        setBuffer(12); await play();
        await until(() => calls.filter(({reply}) => reply?.policy).length >= 6);
    """
    for run in play(script, arm={"policy": "player"})[0]:
        assert set(run.stored("policy, rung", "decisions")) == {("player", None)}, run
        assert not any(decision["rungId"] for decision in run.decisions), run
        assert len(run.stored("rung", "outcomes")) >= 6, run
        assert run.stored("missed_decisions", "endings") == [(0,)], run


def test_a_second_source_gets_its_own_session_and_its_cache_hits_are_not_measured(play):
    script = """
        await server("set", "cache_control", "max-age=600");
        setBuffer(10); await play();
        await decided(5);
        await pick({
          dashjs: () => player.attachSource("/media/plain.mpd"),
          hlsjs: () => player.loadSource("/media/plain.m3u8?again"),
          shaka: () => player.load("/media/plain.mpd"),
        });
        await decided(4);
    """
    for run in play(script, arm=TOP)[0]:
        _, second = run.replies("OpenSession")
        assert len({request["playbackId"] for request in run.sent("OpenSession")}) == 2
        rows = run.stored("session_id, ignored", "outcomes")
        causes = [cause for session_id, cause in rows if session_id == second["sessionId"]]
        assert causes[:4].count("cache hit") >= 3, (
            run
        )  # with nothing measured, one choice may differ


def test_an_adapter_joins_a_video_that_is_playing_and_leaves_it_as_it_was(play):
    script = """
        const settings = () =>
          JSON.stringify(player.getSettings?.() ?? player.getConfiguration?.() ?? player.config);
        setBuffer(4); await load();
        await until(() => video.currentTime > 0.1);
        setBuffer(18); notes.before = settings(); setBuffer(4);
        await attach();
        setBuffer(18);
        await decided(5);
        detach();
        notes.after = settings();
        await until(() => buffered() >= 18);
    """
    for run in play(script, EVERY, arm=ZIGZAG)[0]:
        # A download that was running at the moment of joining may be the first one reported.
        start = run.sent("Decide")[0]["segmentIndex"]
        chosen = [rung for (rung,) in run.stored("rung", "decisions")]
        assert chosen[:4] == [0, 1, 2, 0], run
        assert set(enumerate(chosen[:4], start)) <= set(run.fetched(whole=True)), run
        assert run.stored("missed_decisions", "endings") == [(0,)], run
        assert "startupS" not in run.sent("CloseSession")[0]["viewing"], run
        assert run.notes["after"] == run.notes["before"], run


@pytest.mark.parametrize("moment", ["loading", "manifestparsed", "streaming"])
def test_attaching_in_the_middle_of_shakas_load_does_not_break_it(play, moment):
    script = f"""
        const adapter = await import("/adapters/shaka.js");
        const options = {{url: (await server("describe")).daemon, deadlineMs: 5000}};
        player.addEventListener("{moment}", () => adapter.attach(player, options));
        setBuffer(8); await load();
        await until(() => calls.filter(({{reply}}) => reply?.rungId).length >= 2);
    """
    ((run,), _) = play(script, ["shaka"], arm=ZIGZAG)
    assert len(run.sent("OpenSession")) == 1


def test_a_player_that_is_too_old_gets_one_warning_and_no_change(play):
    script = """
        pick({
          dashjs: () => (player.getVersion = () => "4.6.0"),
          hlsjs: () => Object.defineProperty(Hls, "version", {value: "1.4.14"}),
          shaka: () => (shaka.Player.version = "v4.15.9"),
        });
        const touched = [];
        const watched = new Proxy(player, {get: (_, key) => (touched.push(key), player[key])});
        (await import(`/adapters/${name}.js`)).attach(watched);
        notes.touched = touched;
    """
    for run in play(script, OLDEST, warns=True)[0]:
        assert len(run.warnings) == 1 and "or later" in run.warnings[0], run
        assert set(run.notes["touched"]) <= {"getVersion", "constructor"}, run


def test_a_preloaded_video_stays_out_of_the_one_that_plays_and_is_steered_in_its_turn(play):
    script = """
        setBuffer(6); setSpeed(2); await play();
        await until(() => buffered() >= 6);
        const next = await player.preload("/media/next/plain.mpd");
        await until(() => buffered() >= 14);
        notes.requests = (await server("fetched")).length;
        await player.load(next);
        await (isStock ? until(() => buffered() >= 6) : decided(3));
    """
    runs, (stock,) = play(script, ["shaka", "shaka-oldest"], ["shaka"], ZIGZAG)
    for run in [stock, *runs]:
        early = run.segments()[: run.notes["requests"]]
        preloaded = [index for index, _, request in early if request.name.startswith("next/")]
        assert preloaded and max(preloaded) < 2, run
    for run in runs:
        first, second = (reply["sessionId"] for reply in run.replies("OpenSession"))
        indexes = [
            own["segmentIndex"]
            for own in run.sent("Decide")
            if own["sessionId"] == first and "lastDownload" in own
        ]
        assert indexes == list(range(1, len(indexes) + 1)), run
        assert sum(own["sessionId"] == second for own in run.sent("Decide")) >= 3
