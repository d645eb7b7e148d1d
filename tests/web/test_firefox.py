"""The adapters in Firefox."""

import pytest
from stage import NEWEST
from test_player_rescue import COLLAPSE, given_up
from test_player_streams import CLEAR_KEY, assert_obeyed

pytestmark = pytest.mark.browser

BROWSER = "firefox"


def test_each_player_obeys_on_an_encrypted_stream(play):
    for run in play(CLEAR_KEY, NEWEST, arm={"policy": "zigzag"})[0]:
        assert run.notes["isDecrypted"]
        assert_obeyed(run, 4)


def test_each_player_is_rescued(play):
    script = COLLAPSE + "await until(() => buffered() > atS + 1 && rescues.length)"
    for run in play(script, NEWEST, arm={"policy": "top"})[0]:
        assert given_up(run)[0]["receivedBytes"] > 0, run
        assert run.stored("given_up_by", "abandoned")[0] == ("daemon",), run
