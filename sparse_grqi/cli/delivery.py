"""Outputs that fail one at a time: the answer may have taken hours, and each of them is a copy of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..errors import log
from . import console
from .status import BAD_INPUT, FAULT, OUTPUT_CLOSED, diagnosis

_WORST_FIRST = FAULT, BAD_INPUT, OUTPUT_CLOSED


class Delivery:
    """The outputs of one command. A failure is named on standard error at once, and kept for the status."""

    def __init__(self) -> None:
        self._failures: set[int] = set()

    @contextmanager
    def of(self, name: str) -> Iterator[None]:
        """A block that makes and writes one output. An error ends only the block."""
        try:
            yield
        except Exception as error:
            log.debug("the error arose here:", exc_info=True)
            status, cause = diagnosis(error)
            if isinstance(error, OSError):
                cause = error.strerror or str(error)
            self._failures.add(FAULT if status == FAULT else BAD_INPUT)
            console.say(f"error: cannot write {name}: {cause}")

    def answer(self, text: Callable[[], str]) -> None:
        """Print the answer. A reader that has gone, as `head` does, is no error to be named."""
        with self.of("standard output"):
            try:
                console.answer(text())
            except BrokenPipeError:
                self._failures.add(OUTPUT_CLOSED)

    def status(self, otherwise: int) -> int:
        return next((status for status in _WORST_FIRST if status in self._failures), otherwise)


def answered(text: str, status: int) -> int:
    """Print a command's only output, and return the exit status."""
    delivery = Delivery()
    delivery.answer(lambda: text)
    return delivery.status(status)
