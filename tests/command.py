"""Run the command line in this process, which saves starting JAX for each command."""

import contextlib
import io
import json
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


def report(*arguments):
    return json.loads(run(*arguments, "--json").out)
