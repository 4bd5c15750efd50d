"""The command line. Only the commands import torch, so that help and usage errors are quick."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from torchmivor import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchmivor",
        description="Find the inputs for which a slow simulator's output passes a limit.",
    )
    parser.add_argument("--version", action="version", version=f"torchmivor {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, module: str = "commands") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(module=module)
        if module == "commands":
            sub.add_argument("study", help="the study's TOML file, or its database")
        return sub

    def reads_csv(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("csv", help="a CSV file with a column for each input; - is standard input")
        sub.add_argument("--decimal", choices=["point", "comma"], help="if the file leaves it open")
        sub.add_argument("--encoding", help="such as cp1250, if it is not recognised")

    def writes_csv(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("-o", "--output", help="the CSV file to write (default: standard output)")
        sub.add_argument("--force", action="store_true", help="overwrite that file")

    sub = command("demo", "compare mivor and mivor+ on Drop-Wave, and save a picture", "demo")
    sub.add_argument("--budget", type=int, default=150, help="runs for each (default: 150)")
    sub.add_argument("--seed", type=int, default=0)
    sub.add_argument("-o", "--output", default="torchmivor-demo.png")

    sub = command("init", "write a commented study file and an example simulator", "init")
    sub.add_argument("study", nargs="?", default="study.toml", help="a TOML file or a folder")

    sub = command("run", "run the study's external program, or go on with it")
    sub.add_argument("--budget", type=int, help="the most runs for the whole study")
    sub.add_argument("--tolerance", type=float, help="stop at this estimated region error")
    sub.add_argument("--workers", type=int, help="how many runs at once")
    sub.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")

    sub = command("ask", "choose points to run yourself, as CSV")
    which = sub.add_mutually_exclusive_group()
    which.add_argument("-n", type=int, default=1, help="how many new points (default: 1)")
    which.add_argument("--pending", action="store_true", help="list the unfinished points instead")
    writes_csv(sub)

    sub = command("tell", "record results from a CSV file")
    reads_csv(sub)
    sub.add_argument("--column", help="the column of results (default: the study's output name)")
    sub.add_argument(
        "--replace", action="store_true", help="correct earlier results at these points"
    )

    sub = command("classify", "label the points of a CSV file")
    reads_csv(sub)
    writes_csv(sub)

    sub = command("status", "show the runs so far and the estimate")
    sub.add_argument("--json", action="store_true")

    sub = command("plot", "save a picture of the region or of the estimate")
    sub.add_argument("-o", "--output", help="the image file (default: the study's name, .png)")
    sub.add_argument("--kind", choices=["region", "estimate"], default="region")
    sub.add_argument("--cells", action="store_true", help="outline the Voronoi cells")
    sub.add_argument("--inputs", nargs="+", metavar="NAME", help="the inputs to show")

    writes_csv(command("export", "write every run as CSV"))
    return parser


def _say(kind: str, message: object) -> None:
    print(f"torchmivor: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _show_warning(message: object, *where: Any, **more: Any) -> None:
    _say("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    # A scheduler's SIGTERM should end the running programs, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", category=FutureWarning)
            getattr(import_module(f"{__name__}.{options.module}"), options.command)(options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        _say("interrupted", "every finished run is kept; the same command goes on from here")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, RuntimeError) as error:
        _say("error", error)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
