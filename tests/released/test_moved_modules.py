"""A module that moves keeps its old import path."""

import importlib
import subprocess
import sys

import pytest

from modem_bridge.moved import MOVED_MODULES


@pytest.mark.parametrize("old", MOVED_MODULES)
def test_an_old_path_gives_the_module_that_it_became(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED_MODULES[old])


def test_an_old_path_works_as_a_programs_first_import():
    program = "from offline_models.playback import simulator; print(simulator.Simulator.__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "Simulator\n"
