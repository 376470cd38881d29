"""The warning and the log that users see, and the signals that pass between layers."""

import logging

log = logging.getLogger("sparse_grqi")


class ConvergenceWarning(UserWarning):
    """A run fell short; the result holds its best iterate and says why in ``message``.

    Examples
    --------
    Make a shortfall fatal:

    >>> import warnings, sparse_grqi as sg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sg.ConvergenceWarning)
    """


class SingularShift(ArithmeticError):
    """A − σM met a zero pivot. The caller moves σ and tries again."""


class Breakdown(ArithmeticError):
    """A step lost rank or produced values that are not finite."""


class Indefinite(ArithmeticError):
    """An M that was taken for semidefinite gave a vector a negative length."""


class Unbalanced(ArithmeticError):
    """The eigenvectors show a better scale than the entries did. The argument is the route in it."""


class TooLarge(MemoryError):
    """What was asked for cannot fit in memory by any route."""


class LacksStructure(ValueError):
    """``matrix`` names the one that lacks a structure that was stated."""

    def __init__(self, message: str, matrix: str = "A") -> None:
        super().__init__(message)
        self.matrix = matrix


ORTHOGONAL_SIDES = "the left and right subspaces are orthogonal"
SINGULAR_POLYNOMIAL = (
    "the polynomial is singular: det P(λ) = 0 for every λ, so its eigenvalues are not defined; "
    "remove or constrain the unknowns on which all its coefficients vanish"
)
SINGULAR_PENCIL = (
    "the pencil A − λM is singular: det(A − λM) = 0 for every λ, so its eigenvalues are not defined; "
    "remove or constrain the unknowns on which both A and M vanish"
)


class OverLimit(Exception):
    """A search cannot show that it needs no more products than its caller allows."""
