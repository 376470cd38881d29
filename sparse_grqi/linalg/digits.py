"""The digits that numbers have, in base 2 and in base 10."""

from typing import NamedTuple

import numpy as np

from . import EPS, Array

#: Decimal formats that are recognised. Shorter numbers are taken as typed, and any double has a longer form.
LEAST_DIGITS, _MOST_DIGITS = 6, 15
SINGLE_BITS, DOUBLE_BITS = 24, 53
PARSED = 2 * EPS  # the relative error of reading a number and shifting its point


class Digits(NamedTuple):
    """For positive numbers, the powers of the base at their first and their last digit that is not 0."""

    first: Array
    last: Array

    @property
    def most(self) -> int:
        return int((self.first - self.last).max(initial=0)) + 1


def binary(values: Array) -> Digits:
    fractions, exponents = np.frexp(values)
    whole = np.ldexp(fractions, DOUBLE_BITS).astype(np.int64)
    return Digits(exponents - 1, exponents - DOUBLE_BITS + np.frexp(whole & -whole)[1] - 1)


def decimal(values: Array) -> Digits | None:
    """None if some value has more digits than can be recognised."""
    first = np.floor(np.log10(values))
    first -= values * (1 + PARSED) < 10.0**first
    scaled = values * 10.0 ** (_MOST_DIGITS - 1 - first)
    if not (np.abs(scaled - np.rint(scaled)) <= PARSED * scaled).all():
        return None
    whole = np.rint(scaled).astype(np.int64)
    zeros = sum(whole % 10**k == 0 for k in range(1, _MOST_DIGITS + 1))
    last = first - _MOST_DIGITS + 1 + zeros
    return Digits(np.maximum(first, last), last)
