"""The two streams: answers on standard output, and all else as single lines on standard error."""

import errno
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from ..errors import ConvergenceWarning

PROGRAM = "sparse-grqi"

_SPELLED = {
    "−": "-", "–": "-", "×": "x", "±": "+-", "≤": "<=", "≥": ">=", "…": "...", "↦": "->", "∞": "inf",
    "ᴴ": "^H", "⁻": "^-", "¹": "1", "²": "^2", "λ": "lambda", "σ": "sigma", "γ": "gamma", "ω": "omega",
}  # fmt: skip


def legible(text: str, stream: object) -> str:
    """The text in characters that the stream can encode: others are spelled out, or else escaped."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = "".join(c if c.encode(encoding, "ignore") else _SPELLED.get(c, c) for c in text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def answer(text: str) -> None:
    """Raises OSError unless all of it has left the process."""
    if sys.stdout is None:  # it was closed when Python started, and `print` would do nothing
        raise OSError(errno.EBADF, os.strerror(errno.EBADF))
    try:
        print(legible(text, sys.stdout), flush=True)
    except OSError:
        _drop(sys.stdout)
        raise


def flush_remarks() -> None:
    """A standard error that cannot be written changes nothing else."""
    try:
        if sys.stderr is not None:
            sys.stderr.flush()
    except OSError:
        _drop(sys.stderr)


def _drop(stream: TextIO) -> None:
    """Keep the interpreter from flushing a broken stream once more, which would make the exit status 120."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def say(text: str) -> None:
    line = "".join(c if c.isprintable() else " " for c in text.strip())
    if sys.stderr is not None:
        with suppress(OSError):
            print(legible(f"{PROGRAM}: {line}", sys.stderr), file=sys.stderr)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return legible(super().format(record), sys.stderr)


@contextmanager
def reporting(verbosity: int) -> Iterator[None]:
    """Show each warning once, as a line, and the library's log if asked."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    log, handler = logging.getLogger("sparse_grqi"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(f"{PROGRAM}: %(message)s"))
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
