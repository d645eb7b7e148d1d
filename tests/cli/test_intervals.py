import json

import pytest
from typer.testing import CliRunner

from agent.cli.main import app


@pytest.mark.parametrize("count", [1, 2])
def test_an_interval_needs_two_traces(tmp_path, count):
    for rate_mbps in range(1, count + 1):
        (tmp_path / f"{rate_mbps}.txt").write_text(f"0 0\n9 {rate_mbps}\n")
    command = ["eval", str(tmp_path), "--policy", "bb", "--policy", "rate"]
    text = CliRunner().invoke(app, command).stdout
    report = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    lead = report["policies"]["rate"]["qoe_minus_first"]
    assert f"{lead['mean']:+.3f} (" in text
    if count == 1:
        assert (lead["low"], lead["high"], "no interval" in text) == (None, None, True)
    else:
        assert lead["low"] < lead["mean"] < lead["high"]
