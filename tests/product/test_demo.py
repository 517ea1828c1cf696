import os
import re
import sys
from pathlib import Path

import pytest

from tests.mounts import require_root, run

WITHOUT_ROOT = "from examples import demo; demo.can_attach_loops = lambda: False; demo.main()"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["-m", "examples.demo"], "$ mkfs.ext4"),
        pytest.param(["-c", WITHOUT_ROOT], "needs root", marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_the_demo_shows_speeds_and_draining_and_leaves_nothing(scratch, arguments, words):
    require_root()
    environment = os.environ | {"TMPDIR": str(scratch.path)}
    output = run(sys.executable, *arguments, cwd=Path(__file__).parents[2], env=environment).stdout
    assert words in output
    assert re.search(r"cold +[1-9][\d,]* a second\n +warm +[1-9]", output)
    amounts = re.findall(r" s +([\d.]+ \w+) dirty", output)
    assert amounts[0] != amounts[-1] == "0 B"
    assert os.listdir(scratch.path) == []
