"""Running commands: in this process where that is enough, and as a user does where it is not."""

import json
import os
import subprocess
import sys

from mmimo_torch.cli import main
from tests.helpers import ROOT

SMALL = ["--num_cells", 3, "--users_per_cell", 2, "--pilot_reuse", 1, "--num_antennas", 8, "--quiet"]


def mmimo(*arguments):
    return main([str(argument) for argument in arguments])


def start(script, *arguments, **settings):
    command = [sys.executable, ROOT / "trainers" / f"{script}.py", *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **settings)


def results(folder):
    return json.loads((folder / "results.json").read_text())


def refusal(capsys, *arguments):
    """The one line that a failed command prints."""
    capsys.readouterr()
    assert mmimo(*arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line
