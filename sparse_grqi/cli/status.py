"""The exit statuses."""

DONE = 0
NOT_CONVERGED = 1  # the input was sound, but the answer falls short
BAD_INPUT = 2  # as for argparse's usage errors
FAULT = 70  # EX_SOFTWARE of sysexits.h
INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it
OUTPUT_CLOSED = 141  # 128 + SIGPIPE


def diagnosis(error: Exception) -> tuple[int, str]:
    """The exit status and the cause."""
    if isinstance(error, OSError) and error.filename is not None:
        return BAD_INPUT, f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        detail = str(error) or "ask for fewer eigenvalues, or try --solver amg or krylov"
        return BAD_INPUT, f"out of memory: {detail}"
    # LinAlgError is a ValueError, but no fault of the input.
    if isinstance(error, RuntimeError | ArithmeticError) or type(error).__name__ == "LinAlgError":
        return NOT_CONVERGED, str(error) or type(error).__name__
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return BAD_INPUT, str(error)
    return FAULT, f"a fault in sparse-grqi ({type(error).__name__}: {error}); -vv shows where it arose"
