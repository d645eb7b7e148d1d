"""The streams that sites really have, each with the stock player as its control."""

from itertools import pairwise

import pytest
from packaged_video import UNEVEN_S, indexed_sizes
from packaging_parts import SEGMENTS
from stage import EVERY, NEWEST

pytestmark = pytest.mark.browser

ZIGZAG, TOP = {"policy": "zigzag"}, {"policy": "top"}
DASHJS, HLSJS = ("dashjs", "dashjs-oldest"), ("hlsjs", "hlsjs-oldest")


def fill(buffer_s, *stream):
    """A script that plays until that much of the video has been fetched."""
    return f"""
        setBuffer({buffer_s}); await play(...{list(stream)});
        await until(() => buffered() > {buffer_s} - 0.5 && video.currentTime > 0);
    """


def assert_obeyed(run, at_least, from_segment=1):
    """Each segment came on the rung that the reply before it named."""
    asked = [call for call in run.calls if call["method"] == "Decide" and "reply" in call]
    named = []
    for before, call in pairwise(asked):
        download = call["request"].get("lastDownload")
        if download and call["request"]["segmentIndex"] > from_segment:
            named.append(before["reply"]["rungId"])
            assert download["rungId"] == named[-1] or call["request"]["abandoned"], run
    assert len(named) >= at_least and len(set(named)) > 1, run
    assert run.sent("CloseSession")[-1]["viewing"]["missedDecisions"] < from_segment, run


def test_uneven_segments_go_by_their_own_lengths(play):
    script = fill(40, "uneven") + "await until(() => isStock || decisions.length === 8)"
    runs, controls = play(script, (*NEWEST, "dashjs-oldest"), NEWEST, ZIGZAG)
    for run in runs:
        (opened,), asked = run.sent("OpenSession"), run.reports()
        assert (opened["segmentS"], opened["segments"]) == (6, len(UNEVEN_S)), run
        assert [own["segmentIndex"] for own in asked] == list(range(1, 9)), run
        assert [own["lastDownload"]["durationS"] for own in asked] == list(UNEVEN_S), run
        assert [own["durationS"] for own in asked[1]["upcoming"]] == list(UNEVEN_S[2:7]), run
        assert_obeyed(run, 7)
    for run in controls:
        assert {index for index, _ in run.fetched()} == set(range(8)), run


@pytest.mark.parametrize(
    ("stream", "players", "controls"), [("indexed", EVERY, NEWEST), ("listed", ["dashjs"], [])]
)
def test_an_index_is_no_segment_and_its_sizes_are_sent(play, video, stream, players, controls):
    for run in play(fill(14, stream), players, controls, ZIGZAG)[0]:
        (opened,), asked = run.sent("OpenSession"), run.reports()
        assert (opened["segmentS"], opened["segments"]) == (2, SEGMENTS), run
        sizes = {own["id"]: indexed_sizes(video, rung) for rung, own in enumerate(opened["ladder"])}
        for index, request in enumerate(asked):
            fetched = request["lastDownload"]
            assert fetched["sizeBytes"] == sizes[fetched["rungId"]][index], run
            assert len(request["upcoming"]) == 5 and request["bufferS"] > 0.5, run
            visited = {own["lastDownload"]["rungId"] for own in asked[: index + 1]}
            for ahead, coming in enumerate(request["upcoming"], start=index + 1):
                for rung, own in sizes.items():
                    error = 0 if rung in visited else 0.05  # the others may be scaled from these
                    assert coming["sizeBytes"][rung] == pytest.approx(own[ahead], rel=error), run
        assert_obeyed(run, 5)


def test_mpeg_ts_is_steered_like_fmp4(play):
    for run in play(fill(12, "transport", "m3u8"), ("hlsjs", "shaka"), arm=ZIGZAG)[0]:
        assert_obeyed(run, 3, from_segment=2)  # Shaka asks for its first two segments at once


def test_each_period_is_offered_its_own_rungs(play):
    runs, controls = play(fill(36, "periods"), (*DASHJS, "shaka"), ["dashjs"], TOP)
    assert {index for index, _ in controls[0].fetched()} >= set(range(18))
    tops = [1] * 5 + [2] * 10 + [1] * 5
    for run in runs:
        # A period's first segment is chosen before its ladder is known, so it never steps up.
        wrong = {index for index, rung in run.fetched() if rung != tops[index]}
        assert wrong <= {0, 5}, run
        assert len(run.fetched()) == len(dict(run.fetched())) >= 18, run
        assert [own["segmentIndex"] for own in run.reports()[:17]] == list(range(1, 18)), run
        assert {missed for (missed,) in run.stored("missed_decisions", "endings")} == {0}, run


@pytest.mark.parametrize("stream", ["codecs", "ranges-of-light"])
def test_hlsjs_is_offered_only_levels_that_it_would_mix(play, stream):
    def kinds(run):
        names = (request.name for request in run.served if request.name.endswith(".m4s"))
        return {
            "VP9" if "vp9" in name else "HDR" if "stream2" in name else "H.264" for name in names
        }

    runs, (stock,) = play(fill(10, stream), HLSJS, ["hlsjs"], TOP)
    for run in runs:
        assert len(kinds(run)) == 1 and len(run.sent("OpenSession")[0]["ladder"]) == 2, run
        assert all(decision["rungId"] for decision in run.decisions), run
    assert kinds(runs[0]) <= kinds(stock)  # in an emergency, hls.js itself may cross over


def test_a_rung_that_gives_404_is_named_no_more(play):
    script = "await server('set', 'missing', 'chunk-stream2-000(0[3-9]|1)');" + fill(16)
    runs, controls = play(script, (*NEWEST, "dashjs-oldest"), ["hlsjs", "shaka"], TOP)
    for run in runs:
        named = [decision["bitrateKbps"] for decision in run.decisions]
        assert named[:2] == [1200, 1200] and set(named[2:]) == {500}, run
    for run in [*runs, *controls]:
        assert sum(rung == 2 and index > 1 for index, rung in run.fetched()) <= 3, run


def test_the_size_of_the_picture_caps_the_offer_as_it_does_the_stock_player(play):
    script = """
        Object.assign(video, {width: 96, height: 54});
        pick({
          dashjs: () => setDashjsAbr({limitBitrateByPortal: true}),
          hlsjs: () => (player.capLevelToPlayerSize = true),
          shaka: () => player.configure({abr: {restrictToElementSize: true, switchInterval: 0}}),
        });
    """
    runs, controls = play(script + fill(12), NEWEST, NEWEST, TOP)
    for run in runs:
        assert max(rung for index, rung in run.fetched() if index > 1) == 1, run
    for run in controls:
        assert max(rung for index, rung in run.fetched() if index > 1) <= 1, run


def test_a_rung_that_drops_frames_leaves_the_offer(play):
    script = """
        const frames = {totalVideoFrames: 0, droppedVideoFrames: 0};
        setInterval(() => {
          frames.totalVideoFrames += 100;
          if (decisions.length && video.videoHeight === 72) frames.droppedVideoFrames += 60;
        }, 50);
        video.getVideoPlaybackQuality = () => ({...frames});
        pick({
          dashjs: () => setDashjsAbr({rules: {droppedFramesRule: {active: true}}}),
          hlsjs: () =>
            Object.assign(player.config, {capLevelOnFPSDrop: true, fpsDroppedMonitoringPeriod: 99}),
          shaka: () =>
            player.configure({abr: {droppedFrames: true, advanced: {droppedFramesInterval: 0.3}}}),
        });
        setBuffer(4); await play();
        await until(() => decisions.at(-1)?.bitrateKbps < 1200 && decisions.at(-1).rungId);
    """
    for run in play(script, (*NEWEST, "dashjs-oldest"), arm=TOP)[0]:
        top = run.sent("OpenSession")[0]["ladder"][-1]["id"]
        offers = [request["allowedRungIds"] for request in run.sent("Decide")]
        assert top in offers[0] and top not in offers[-1], run


def test_a_rung_picked_by_hand_is_no_decision_of_ours(play):
    script = """
        const setAuto = (on) => pick({
          dashjs() {
            setDashjsAbr({autoSwitchBitrate: {video: on}});
            if (!on) player.setRepresentationForTypeByIndex("video", 0);
          },
          hlsjs: () => (player.loadLevel = on ? -1 : 0),
          shaka() {
            player.configure("abr.enabled", on);
            const lowest = player.getVariantTracks().find(({height}) => height === 36);
            if (!on) player.selectVariantTrack(lowest);
          },
        });
        setBuffer(4); await play();
        await until(() => buffered() >= 4 && video.currentTime > 0 && decisions.length >= 2);
        setAuto(false); setBuffer(12);
        await decided(1, false);
        const [callsBefore, from] = [calls.length, (await server("fetched")).length];
        await decided(2, false);
        notes.calls = calls.length - callsBefore;
        notes.rungs = (await server("fetched")).slice(from).map(([, rung]) => rung);
        setAuto(true); setBuffer(20);
        notes.after = await decided(2);
    """
    for run in play(script, arm=TOP)[0]:
        assert run.notes["calls"] == 0 and set(run.notes["rungs"]) == {0}, run
        assert run.notes["after"] == [1200, 1200], run
        assert sorted(run.stored("ending, missed_decisions", "endings")) == [
            ("left", 0),
            ("reopened", 0),
        ], run


def test_a_lone_media_playlist_brings_one_warning_and_no_call(play):
    runs, controls = play(fill(8, "plain-1", "m3u8"), ["hlsjs", "shaka"], ["hlsjs"], warns=True)
    for run in runs:
        assert not run.calls and len(run.warnings) == 1 and "no bitrate" in run.warnings[0], run
        assert run.fetched()[:4] == controls[0].fetched()[:4]


def test_a_stream_that_the_daemon_refuses_is_asked_about_once(play):
    script = """
        (await import("/adapters/hlsjs.js")).attach(player, {
          url: (await server("describe")).daemon, deadlineMs: 5000, qoe: {preset: "best"},
        });
        setBuffer(8); await load(); await until(() => buffered() > 7.5);
    """
    ((run,), _) = play(script, ["hlsjs"], warns=True)
    assert len(run.calls) == len(run.warnings) == 1 and "qoe" in run.warnings[0]


def test_forty_levels_are_thinned_to_a_ladder_that_keeps_its_ends(play):
    for run in play(fill(8, "many"), NEWEST, ["hlsjs"], TOP)[0]:
        (opened,) = run.sent("OpenSession")
        bitrates_kbps = [rung["bitrateKbps"] for rung in opened["ladder"]]
        assert (len(bitrates_kbps), bitrates_kbps[0], bitrates_kbps[-1]) == (32, 200, 1175), run
        assert {decision["bitrateKbps"] for decision in run.decisions} == {1175}, run
        assert run.reports()[2]["lastDownload"]["rungId"] == opened["ladder"][-1]["id"], run


CLEAR_KEY = """
    const [id, key] = [16, 0].map((from) => Uint8Array.from({length: 16}, (_, i) => from + i));
    const base64 = (bytes) => bytes.toBase64({alphabet: "base64url", omitPadding: true});
    const licence = {keys: [{kty: "oct", kid: base64(id), k: base64(key)}]};
    const licenseUrl = URL.createObjectURL(new Blob([JSON.stringify(licence)]));
    const clearkeys = {[base64(id)]: base64(key)};
    pick({
      dashjs: () => player.setProtectionData({"org.w3.clearkey": {clearkeys}}),
      hlsjs: () => Object.assign(player.config, {
        emeEnabled: true,
        drmSystems: {"org.w3.clearkey": {licenseUrl}},
        licenseXhrSetup: (xhr, url) => xhr.open("GET", url),
      }),
      shaka: () => player.configure({drm: {clearKeys: {[id.toHex()]: key.toHex()}}}),
    });
    setBuffer(10); setSpeed(2); await play("secret");
    await until(() => video.currentTime > 2.5 && (isStock || decisions.length > 4));
    const frames = video.getVideoPlaybackQuality().totalVideoFrames;
    notes.isDecrypted = Boolean(video.mediaKeys) && frames > 8;
"""


def test_an_encrypted_stream_is_steered_like_any_other(play):
    runs, controls = play(CLEAR_KEY, NEWEST, NEWEST, ZIGZAG)
    assert all(run.notes["isDecrypted"] for run in [*runs, *controls])
    for run in runs:
        assert_obeyed(run, 4)
