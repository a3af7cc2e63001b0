"""Run the command line. In this process, that saves starting JAX for each command."""

import contextlib
import io
import json
import os
import subprocess
import sys
from typing import NamedTuple

from jhmm.cli.main import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


def attempt(*arguments):
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
    return Result(status, out.getvalue(), err.getvalue())


def run(*arguments):
    result = attempt(*arguments)
    assert not result.status, result.err
    return result


def run_apart(*arguments):
    """In a process of its own, which compiles as a user's does."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "jhmm", *map(str, arguments)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert not result.returncode, result.stderr
    return result.stderr


def report(*arguments):
    return json.loads(run(*arguments, "--json").out)
