"""The command line.

A subcommand is a module with `add_arguments(parser)` and `run(options)`, which returns the exit
status. It runs in 64-bit mode, gets the options of `cli.options`, and refuses bad input by raising.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from jaxcvx import __version__
from jaxcvx.cli import solve, sweep
from jaxcvx.cli.options import add_shared_arguments
from jaxcvx.cli.output import say
from jaxcvx.core.cache import cache_compilation
from jaxcvx.core.solution import ConvergenceWarning

__all__ = ["main"]

COMMANDS: dict[str, Any] = {"sweep": sweep, "solve": solve}
REFUSED, INTERRUPTED, PIPE_CLOSED = 2, 130, 141
"""Exit statuses. The last two are what a shell reports after SIGINT and SIGPIPE."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    With no `arguments` it is the process's own command, and turns on the compilation cache.
    """
    options = None
    try:
        options = _parser().parse_args(arguments)
        if arguments is None:
            # A folder that cannot be made only means no cache.
            with contextlib.suppress(OSError, RuntimeError):
                if jax.config.values["jax_enable_compilation_cache"]:
                    cache_compilation()
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(errors="backslashreplace")
        return _run(options)
    except BrokenPipeError:
        # Python flushes once more as it leaves, and would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except KeyboardInterrupt:
        resumes = getattr(options, "checkpoint", None)
        say("jaxcvx: interrupted" + ("; the same command resumes" if resumes else ""))
        return INTERRUPTED
    except Exception as error:
        if getattr(options, "traceback", False) or (cause := _cause(error)) is None:
            raise
        say(f"jaxcvx: {cause}")
        return REFUSED


def _run(options: argparse.Namespace) -> int:
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        warnings.simplefilter("default", UserWarning)
        # Each command reports the status itself, and a cache that fails only costs time.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", ".*persistent compilation cache")
        status = COMMANDS[options.command].run(options)
    sys.stdout.flush()
    return status


def _cause(error: Exception) -> str | None:
    """What to tell the user; None for a fault of the program, whose traceback is worth having."""
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED"):
        return f"there is not enough memory. {error}"
    refusal = isinstance(error, OSError | ValueError | TypeError | ImportError)
    return str(error) if refusal else None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxcvx", description="Certified, batched convex optimisation in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxcvx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        summary = module.__doc__.splitlines()[0].partition(": ")[2]
        command = commands.add_parser(name, help=summary, description=summary.capitalize())
        module.add_arguments(command)
        add_shared_arguments(command)
    return parser
