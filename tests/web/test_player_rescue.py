"""Collapsing links and the viewer's speed, in Chromium."""

import pytest
from stage import EVERY, NEWEST

pytestmark = pytest.mark.browser

TOP = {"policy": "top"}
# The top rung's segment takes 16 s on what is left of the link, and the lowest rung's 0.5 s.
COLLAPSE = """
    await server("pace", 60);
    setBuffer(4); await play("heavy");
    // A stock player gets only as high as its estimate lets it.
    const isHigh = async () => isStock || (await server("fetched")).at(-1)[1] === 2;
    await until(async () => video.currentTime > 0 && buffered() >= 6 && (await isHigh()));
    await server("pace", 0.8);
    const atS = buffered();
"""


def given_up(run):
    return [own for call in run.calls for own in call["request"].get("abandoned", [])]


def test_a_rescue_fetches_the_same_segment_lower_and_is_reported_once(play):
    script = COLLAPSE + "await until(() => video.currentTime > atS + 0.3)"
    runs, controls = play(script, EVERY, NEWEST, TOP)
    for run in runs:
        verdicts = [reply for reply in run.replies("CheckDownload") if reply.get("abandon")]
        assert [own["rungId"] for own in run.rescues] == [own["rungId"] for own in verdicts], run
        fetched = run.fetched()
        dropped = next(i for i, (_, _, request) in enumerate(run.segments()) if not request.end_s)
        assert fetched[dropped][1] == 2, run
        assert fetched[dropped + 1] == (
            fetched[dropped][0],
            {200: 0, 500: 1}[verdicts[0]["bitrateKbps"]],
        )

        # The player's own watchdog rests, so every download that was given up had a verdict.
        assert len(verdicts) - 1 <= len(given_up(run)) <= len(verdicts), run
        first = given_up(run)[0]
        assert 0 < first["receivedBytes"] < 1_500_000 and first["firstByteS"] < first["elapsedS"]
        assert run.stored("given_up_by", "abandoned")[0] == ("daemon",), run
        (stock,) = (control for control in controls if control.name == run.name)
        assert run.stall_s < stock.stall_s + 0.5 + run.lag_s, run


def test_healthy_downloads_cost_no_check(play):
    script = "setBuffer(16); await play(); await decided(7)"
    for run in play(script, ["hlsjs"], arm=TOP)[0]:
        waits_s = [reply["checkAfterS"] for reply in run.replies("Decide")]
        slow = sum(own["lastDownload"]["downloadS"] > min(waits_s) for own in run.reports())
        assert slow or not run.sent("CheckDownload"), run


@pytest.mark.parametrize("cause", ["an arm without rescue", "a check that fails"])
def test_the_players_own_watchdog_returns_and_what_it_gives_up_is_reported(play, cause):
    script = (
        COLLAPSE
        + """
        const passOn = fetch;
        window.fetch = (url, how) => passOn(String(url).replace("CheckDownload", "Gone"), how);
        await until(() => calls.some(({request}) => request.abandoned?.length));
        await server("pace", 0.05);
        await until(async () => video.readyState < 3 && (await sleep(0.5), video.readyState < 3));
    """
    )
    # The watchdog of dash.js 4.7.0 only steps down for the next segment, and gives nothing up.
    players = (*NEWEST, "hlsjs-oldest")
    arm = {**TOP, "rescue": cause != "an arm without rescue"}
    for run in play(script, players, arm=arm, warns=True)[0]:
        assert bool(run.sent("Gone")) == arm["rescue"] and not run.rescues, run
        assert given_up(run)[0]["receivedBytes"] > 0, run
        assert run.stored("given_up_by", "abandoned")[0] == ("player",), run
        ((stall_s,),) = run.stored("stall_s", "endings")
        assert stall_s == pytest.approx(run.stall_s, abs=0.5 + run.lag_s) and stall_s > 0.3, run


def test_at_double_speed_the_model_stalls_no_more_than_the_stock_player(play):
    script = """
        await server("pace", 1.8);
        setBuffer(10); setSpeed(2); await play();
        await until(() => video.currentTime > 22);
    """
    runs, controls = play(script, NEWEST, NEWEST)
    for run, stock in zip(runs, controls, strict=True):
        assert {request["playbackRate"] for request in run.sent("Decide")[1:]} == {2}, run
        assert run.stall_s < stock.stall_s + 0.5 + run.lag_s, run


def test_a_new_speed_or_a_pause_is_told_at_once_and_above_4x_the_player_decides(play):
    script = """
        const told = () => calls.findLast(({reply}) => reply?.policy)?.request;
        setBuffer(4); await play();
        await until(() => video.currentTime > 0 && told());
        video.pause();
        await until(() => buffered() >= 6 && told().segmentIndex === buffered() / 2);
        await until(() => told().paused);
        for (const speed of [0.1, 4]) {
          video.playbackRate = speed;
          await until(() => told().playbackRate === Math.max(speed, 0.25));
        }
        notes.whilePaused = told();
        video.playbackRate = 0.25;
        await video.play();
        await until(() => !told().paused);
        video.playbackRate = 5;
        await decided(1, false);
    """
    for run in play(script, arm=TOP)[0]:
        assert run.notes["whilePaused"]["paused"] and "lastDownload" not in run.notes["whilePaused"]
        assert not run.sent("Decide")[0]["paused"] and "4x" in run.decisions[-1]["reason"], run
