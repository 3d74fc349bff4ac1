"""The command line that both daemons share."""

import argparse
import gc
import os
import signal
from importlib import import_module
from pathlib import Path

from rqd_node.daemon.log import Log
from rqd_node.errors import Damaged, Failure, InputError


def daemon_parser(name: str, summary: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=name,
        description=summary,
        epilog="Exit status: 0 at the end or on SIGTERM, 1 if a disk or device fails, 2 for bad input.",
    )
    parser.add_argument("bundle", type=Path, metavar="BUNDLE", help="a folder that `rqd deploy` wrote")
    parser.add_argument("--state", type=Path, metavar="DIR", help="where to write; by default BUNDLE/state")
    parser.add_argument("--bind", metavar="HOST:PORT", help="listen here, whatever the bundle says")
    parser.add_argument("--metrics", metavar="HOST:PORT", help="serve /metrics and /healthz here")
    parser.add_argument("--log-format", choices=["text", "json"], default="text")
    # From `rqd run`: stop when standard input closes, and print progress.
    parser.add_argument("--launched", action="store_true", help=argparse.SUPPRESS)
    return parser


def guarded(module: str, arguments: argparse.Namespace) -> int:
    """Run the daemon in `module`, and explain whatever is not a bug."""
    # No daemon multiplies matrices, and a pool of threads would only cost memory and time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Until the event loop takes over there is nothing to save.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    log = Log(arguments.log_format)
    try:
        gc.disable()
        daemon = import_module(module)
        gc.freeze()
        gc.enable()
        daemon.start(arguments, log)
    except KeyboardInterrupt:
        pass
    except (InputError, Damaged, Failure) as error:
        # A device that fails often fails to close too.
        if isinstance(error.__context__, Failure):
            log(str(error.__context__), "error")
        log(str(error), "error")
        return 1 if isinstance(error, Failure) else 2
    except OSError as error:
        if error.filename is None:
            raise
        log(
            f"cannot use {error.filename} ({error.strerror}). Check its owner, its mode and the disk.",
            "error",
        )
        return 2 if isinstance(error, PermissionError | IsADirectoryError) else 1
    return 0
