"""The first few hundred cases of the campaign. ``python -m perf campaign`` runs ten thousand."""

import pytest
from campaign.cases import Case
from campaign.polynomials import PolynomialCase
from campaign.traps import TrapCase


@pytest.mark.parametrize(
    "first", [0, 100, *(pytest.param(k, marks=pytest.mark.slow) for k in (200, 300, 400, 500))]
)
def test_no_case_is_wrong_and_hardly_any_falls_short(first):
    reports = [Case(seed).run() for seed in range(first, first + 100)]
    assert [report for report in reports if report.outcome not in ("right", "short")] == []
    assert sum(report.outcome == "short" for report in reports) <= 2


@pytest.mark.parametrize("first", [0, pytest.param(100, marks=pytest.mark.slow)])
def test_polynomials(first):
    reports = [PolynomialCase(seed).run() for seed in range(first, first + 100)]
    assert [report for report in reports if report.outcome not in ("right", "short")] == []
    assert sum(report.outcome == "short" for report in reports) <= 2


@pytest.mark.parametrize("first", [0, pytest.param(20, marks=pytest.mark.slow)])
def test_traps(first):
    reports = [TrapCase(seed).run() for seed in range(first, 20 + 4 * first)]
    assert [report for report in reports if report.outcome not in ("right", "short")] == []
    assert sum(report.outcome == "short" for report in reports) <= len(reports) // 10


def test_a_pole_that_moves_off_an_eigenvalue_stays_within_the_spectrum():
    assert Case(7092).run().outcome == "right"


@pytest.mark.parametrize("seed", [462, 625, 1332, 1417])
def test_starts_that_balancing_would_spoil(seed):
    assert PolynomialCase(seed).run().outcome == "right"


@pytest.mark.parametrize("seed", [462, 1728, 1974])
def test_starts_that_a_scale_spoils_are_never_silently_wrong(seed):
    assert PolynomialCase(seed).run().outcome in ("right", "short")


@pytest.mark.parametrize("seed", [590, 1242])
def test_a_sweep_trusts_its_own_vectors_in_wild_units(seed):
    assert PolynomialCase(seed).run().outcome == "right"


@pytest.mark.parametrize("seed", [3641, 7064, 8706])
def test_an_inner_solve_that_diverges_keeps_its_best_iterate(seed):
    assert Case(seed).run().outcome == "right"
