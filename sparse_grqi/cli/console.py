"""The two streams: answers on standard output, and all else as single lines on standard error."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..errors import ConvergenceWarning

PROGRAM = "sparse-grqi"


def answer(text: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    flush()


def flush() -> None:
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        drop_output()
        raise


def drop_output() -> None:
    """Keep the interpreter from flushing a broken standard output once more as it exits."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def say(text: str) -> None:
    line = "".join(c if c.isprintable() else " " for c in text.strip())
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"{PROGRAM}: {line}", file=sys.stderr)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def reporting(verbosity: int) -> Iterator[None]:
    """Show each warning once, as a line, and the library's log if asked."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    log, handler = logging.getLogger("sparse_grqi"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter(f"{PROGRAM}: %(message)s"))
    level = log.level
    if verbosity:
        log.addHandler(handler)
        log.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)  # a command reports on its final result
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
