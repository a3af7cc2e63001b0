"""The commands, and how they end."""

import importlib.metadata
import io
import os
import sys
from collections.abc import Callable, Sequence

import cyclopts

from jhmm.cli.adapt import adapt
from jhmm.cli.align import align
from jhmm.cli.check import check
from jhmm.cli.decode import decode
from jhmm.cli.demo import demo
from jhmm.cli.exchange import export, import_
from jhmm.cli.features import features
from jhmm.cli.hosts import leave
from jhmm.cli.info import info
from jhmm.cli.lattice import lattice
from jhmm.cli.lm import lm
from jhmm.cli.plot import plot
from jhmm.cli.score import score
from jhmm.cli.train import train
from jhmm.errors import JhmmError
from jhmm.reporting import printable, show_progress

app = cyclopts.App(
    name="jhmm",
    help="Train Gaussian-mixture HMMs, and decode and align with them.",
    version=lambda: importlib.metadata.version("jhmm"),
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
COMMANDS: list[Callable[..., None]] = [
    demo,
    check,
    train,
    adapt,
    decode,
    align,
    score,
    lm,
    info,
    plot,
    features,
    export,
    import_,
]
for order, command in enumerate(COMMANDS):
    app.command(command, sort_key=order)
app.command(lattice)


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A user's word may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with show_progress():
            app(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except KeyboardInterrupt:
        training = (sys.argv[1:] if arguments is None else arguments)[0] == "train"
        print(f"Stopped. Run the same command to {'resume' if training else 'start again'}.", file=sys.stderr)
        leave(130)
    except JhmmError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))


def _fail(message: str) -> None:
    print(printable(f"error: {message}"), file=sys.stderr)
    leave(1)
