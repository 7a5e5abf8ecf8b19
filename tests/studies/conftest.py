import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxblock.studies import running
from tests.studies import cases


@pytest.fixture
def launch():
    """Starts `worker.py`, and ends what is still running afterwards."""
    started = []
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}

    def start(*arguments):
        command = [sys.executable, "-m", "tests.studies.worker", *map(str, arguments)]
        options = {"cwd": Path(__file__).parents[2], "env": environment | {"JAX_PLATFORMS": "cpu"}}
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def interrupted(monkeypatch):
    """Leaves in a folder the checkpoint of a study that was stopped by Ctrl-C after some chunks."""

    def run(folder, chunks):
        steps, advance = iter(range(chunks)), running.Progress.advance

        def counted(self, count):
            if next(steps, None) is None:
                raise KeyboardInterrupt
            advance(self, count)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(running.Progress, "advance", counted)
            cases.cheap(folder=folder, chunk_size=1)

    return run
