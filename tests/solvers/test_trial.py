"""A trial on made-up rates, in which each step costs 1."""

import numpy as np
import pytest

import sparse_grqi as sg
from sparse_grqi.errors import Breakdown
from sparse_grqi.solvers.base import System
from sparse_grqi.solvers.trial import Trial, is_at_an_end


def steps_until_lost(excesses, rival):
    trial = Trial(lambda columns: 1.0, lambda price, _: price < rival)
    for step, excess in enumerate(excesses):
        try:
            trial.spend(4, 1, excess)
        except Breakdown:
            return step
    return None


def test_a_rate_that_wins_is_followed_to_the_end():
    assert steps_until_lost(np.logspace(9, 0, 80), 100) is None


@pytest.mark.parametrize("rival", [100, 10_000])
def test_a_hopeless_rate_loses_a_tenth_of_the_rival(rival):
    assert steps_until_lost(1e9 / np.arange(1, 10**5), rival) <= 0.25 * rival
    assert steps_until_lost(np.full(10**5, 1e9), rival) == rival // 10 - 1


def test_a_plateau_is_waited_out_where_the_rival_is_dear():
    assert steps_until_lost(np.append(np.full(200, 1e9), np.logspace(9, 0, 100)), 5000) is None


def test_without_a_rate_it_ends_at_the_rivals_price():
    assert steps_until_lost([None] * 100, 30) == 29


@pytest.mark.parametrize(("values", "expected"), [([0.01, 0.02], True), ([7.98], True), ([3.0, 3.1], False)])
def test_ends_are_told_from_the_inside(values, expected):
    assert is_at_an_end(System(sg.gallery.laplacian((40, 41)), None, True), np.array(values)) == expected
