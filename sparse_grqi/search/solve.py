"""From no start to the wanted eigenpairs: seed, refine, and make sure that none was missed."""

from itertools import pairwise

import numpy as np

from ..accuracy.inertia import Window, lacking, total
from ..accuracy.partners import radii_of
from ..accuracy.quotient import measure
from ..engine.judge import Check, Coverage, Outcome, judge
from ..engine.rebalance import from_values, rebalanced, require_balance
from ..engine.run import Run
from ..errors import Breakdown, OverLimit, Unbalanced, log
from ..linalg import DEPENDENT, EPS, FIRST_ORDER, SETTLED, Array, blocks
from ..linalg.scaling import over
from ..linalg.small import distances, nearest_order
from ..methods.restarted import are_dependent
from .band import in_band
from .complete import Counts, is_countable, require_countable
from .dense import dense_seed
from .missed import Lookout
from .seeds import Hints, Seed, Seeds
from .survey import require_unit
from .wanted import Wanted
from .windows import Windows

_SMALL, _QUICK, _DENSE = 64, 500, 2000  # orders at which LAPACK beats a search, a failed one, and seconds
_LOOSE = 1e-5  # the residual of a Hermitian seed: its values have ten digits, which is enough to rank them
_INVERTED = 1e-13  # with factors, these digits cost the search a few solves and the refinement a few blocks
_FINAL = 4 * EPS  # by products, the search is the quickest way to the last digits too
_TIGHT = 1e-14  # the last resort, for seeds that led the refinement astray
_PATIENT = 0.25, 10  # restarts for each row: as long as LAPACK takes, and as long as SciPy waits
_LEAST_PRODUCTS, _LEAST_WORK = 2000, 2e9  # a check may always take so many products, and multiplications
_PATIENCE, _ROW_WORK = 20, 100  # or this many times the search's products, which orthogonalising makes dearer
_DENSE_PRODUCTS = 200  # LAPACK takes as long as n² over this many products
_A_MODE = 10  # the solves that a search in slices takes for each eigenvalue
_TIES = 1e-12, 1e-8  # values this close rank alike; the second is for those whose copies proved to scatter
_NOT_CLEARED = "a second search could not rule out better ones; a sigma near those wanted makes it easier"


class Search:
    def __init__(self, run: Run, wanted: Wanted, hints: Hints) -> None:
        self._run, self._plan, self._pencil, self._wanted = run, run.plan, run.plan.pencil, wanted
        self._hints, self._seeds, self._counts = hints, Seeds(run, wanted, hints), Counts(run)
        self._may_count = bool(hints.check and is_countable(self._pencil) and np.isreal(wanted.shift or 0))
        self._is_stuck = False
        if hints.check == "count":
            require_countable(self._pencil, "check='count'")

    def outcome(self, block: Array | None) -> Outcome:
        """``block`` holds at least k approximate eigenvectors, if the user has them."""
        self._run.history.show("searching")
        dense = self._is_small()
        if dense and self._hints.limit < np.inf:
            raise OverLimit
        if not dense and self._hints.limit >= _A_MODE * self._wanted.k and (sliced := self._in_slices(block)):
            return sliced
        try:
            outcome = self._dense() if dense else self._first(block)
        except Breakdown:
            if dense or self._pencil.n > _DENSE:
                raise
            outcome = self._dense()
        if self._will_count and (outcome is None or outcome.converged or dense):
            try:
                counted = self._counted(outcome if outcome and outcome.converged else None)
                if judge(counted).fault is None or dense or self._pencil.n > _DENSE:
                    return counted
                whole = self._dense()  # Lanczos has lost its inner product, as on a thin mass
                return self._counted(whole) if whole and whole.converged else counted
            except (Breakdown, MemoryError) as error:
                log.info("there is no count: %s", error)
                self._may_count = False
                outcome = outcome or self._first(None)
                if outcome is not None and self._hints.check == "count":
                    return _checked(outcome, Check.FAILED, f"there is no count, as {error}")
        assert outcome is not None
        try:
            if self._hints.check and outcome.converged and outcome.coverage.check is Check.NONE:
                outcome = self._searched(outcome)
            return self._by_other_means(outcome) if outcome.coverage.why_failed is _NOT_CLEARED else outcome
        except (Breakdown, MemoryError) as error:
            return _checked(outcome, Check.FAILED, f"the check failed, as {error}")

    def _in_slices(self, block: Array | None) -> Outcome | None:
        """For a large k, counts come first and say where to search. None if they cannot be had."""
        wanted = self._wanted
        countable = is_countable(self._pencil) and np.isreal(wanted.shift or 0) and wanted.which != "SM"
        if not (
            countable and self._run.may_slice(wanted.k) and self._plan.suits_slices(wanted.shift, wanted.k)
        ):
            return None
        try:
            parts = [Windows(self._counts.inertia, self._pencil).holding(part) for part in wanted.parts()]
            windows = sorted(window for part in parts for window in part or ())
            if not all(parts) or any(first[1] > second[0] for first, second in pairwise(windows)):
                return None
            outcome = in_band(self._run, self._counts, windows, None if block is None else block.copy())
        except Breakdown as error:
            log.info("there are no slices: %s", error)
            return None
        if judge(outcome).fault is not None:
            return None
        return outcome if self._hints.check else _checked(outcome, Check.NONE)

    def _is_small(self) -> bool:
        """Whether LAPACK should do it. Products are unreliable towards the inside of a spectrum."""
        has_inverse = self._hints.Minv is not None or self._run.options.preconditioner is not None
        inside = self._wanted.which in ("SM", "SI") and not self._will_count
        return self._pencil.n <= max(2 * self._wanted.k + 2, _SMALL * (not has_inverse), _QUICK * inside)

    @property
    def _will_count(self) -> bool:
        """Whether the check is a count by inertia."""
        if not self._may_count or self._hints.check == "count":
            return self._may_count
        return self._plan.affords_factors(self._seeds.products) or (
            self._is_stuck and self._plan.affords_factors()
        )

    def _refined(self, V: Array) -> Outcome | None:
        """None if the vectors are those of infinite eigenvalues."""
        require_unit(self._plan, V := blocks.as_block(V))
        if self._wanted.real and V.dtype.kind == "c":  # with both halves of each pair, the arithmetic is real
            parts = blocks.real_view(blocks.orthonormal(V))
            sizes, U = np.linalg.eigh(blocks.gram(parts, parts))
            V = blocks.product(parts, U[:, sizes > DEPENDENT])
        self._run.history.show("refining")
        try:
            sliced = self._run.sliced(V.copy(), own=True) if self._run.may_slice(V.shape[1]) else None
            outcome = sliced or self._run.refine(*self._run.begun(V))
        except Breakdown:
            return None
        if (route := rebalanced(self._plan, outcome)) is not None:
            raise Unbalanced(route)
        return outcome

    def _from_values(self, V: Array, values: Array) -> Outcome | None:
        """The same, for eigenvectors that cannot serve as a basis."""
        try:
            V = from_values(self._plan, V, values, own=True)
        except Breakdown:
            if self._plan.route.found is not None:
                return None
        return self._refined(V)

    def _covered(self, outcome: Outcome | None, values: Array, coverage: Coverage) -> Outcome | None:
        """A check holds for the values that it was made with, so only if refining has hardly moved them."""
        if outcome is None or not outcome.converged:
            return outcome
        pairs = outcome.judgement.pairs
        sizes = abs(pairs.values - (self._wanted.shift or 0.0))
        sizes = np.maximum(sizes, sizes[self._wanted.choose(pairs.values)[-1]])
        doubts = np.fmin(pairs.bounds, radii_of(self._pencil, pairs.values, np.inf))
        is_kept = (distances(pairs.values, values).min(axis=1) <= FIRST_ORDER * sizes + doubts).all()
        return outcome._replace(coverage=coverage) if is_kept else outcome

    def _dense(self) -> Outcome | None:
        self._plan.require_regular()
        V, values, gap = dense_seed(self._pencil, self._wanted)
        is_basis = self._pencil.definite or not are_dependent(V)
        outcome = self._refined(V) if is_basis else self._from_values(V, values)
        if outcome is None and not self._will_count:
            advice = "give a sigma" if self._wanted.shift is None else "ask for fewer, with a sigma near them"
            raise RuntimeError(f"the wanted eigenvalues cannot be told from infinite ones: {advice}")
        if outcome is not None and outcome.converged and not self._pencil.definite:
            pairs = outcome.judgement.pairs
            order = nearest_order(values, pairs.values)
            reach = max(gap / 2, SETTLED * abs(values).max(), FIRST_ORDER * self._pencil.sizes.typical)
            if (abs(values - pairs.values[order]) > reach + pairs.bounds[order]).any():
                return _checked(outcome, Check.FAILED, "LAPACK's eigenvalues were too far off to be ranked")
        return outcome and _checked(outcome, Check.ALL_COMPUTED)

    def _first(self, block: Array | None) -> Outcome | None:
        """A converged set if one can be had, the best otherwise, or None to leave it all to inertia."""
        seeds, n = self._seeds, self._pencil.n
        if (found := self._plan.route.found) is not None and found.own:
            scaling = self._pencil.scaling
            outcome = self._from_values(over(scaling.columns, found.vectors), found.values / scaling.unit)
            if outcome and outcome.converged:
                return outcome
            seeds.forget()
        if (
            block is not None
            and seeds.is_spared_by(block)
            and (outcome := self._refined(block))
            and outcome.converged
        ):
            return outcome
        block = seeds.by_blocks(block)
        if block is not None and (outcome := self._refined(block)) and outcome.converged:
            return outcome
        if seeds.transform is None:  # this factorises, which bears on what a count would cost
            self._is_stuck = True
            self._plan.require_regular()
            if not self._will_count and n > _DENSE:
                raise ValueError("M is singular, so M⁻¹A does not exist: give a sigma near the values wanted")
            return None if self._will_count else self._dense()
        # A pole that fell on an eigenvalue sees only that one, and is balanced once it has moved away.
        if self._plan.route.factor is None and not seeds.has_hit:
            require_balance(self._plan, seeds.transform.pole)
        if self._wanted.shift is None:
            loose = _FINAL
        elif not self._plan.has_inverse:
            loose = _LOOSE if seeds.is_real else FIRST_ORDER
        elif seeds.is_real:
            cubic = self._plan.is_direct and self._plan.factorising().solver.prefers_each(True, True)
            loose = FIRST_ORDER if cubic else _INVERTED
        else:
            loose = _FINAL
        restarts = int(n * _PATIENT[n > _DENSE])
        for tol, patient in ((loose, 0), (loose, restarts), (min(loose, _TIGHT), restarts)):
            seed = seeds.seed(max(tol, self._pencil.precision), patient)
            outcome = self._finished(seed, tol == _FINAL) if seed.converged else None
            if outcome and outcome.converged:
                return outcome
            self._is_stuck = True
            if self._will_count:
                return None
            if n <= (_DENSE if patient else _QUICK):
                return self._dense()
            if patient and not seed.converged:
                break
        if (outcome := outcome or self._refined(seed.X)) is None:
            raise RuntimeError("the search found only infinite eigenvalues: give a sigma near those wanted")
        return _checked(outcome, Check.FAILED, "the search did not converge")

    def _finished(self, seed: Seed, is_invariant: bool) -> Outcome | None:
        """A general problem's seed is checked before it is refined, so that this is done once."""
        (V, _, known, values, targets), seeds, coverage = seed, self._seeds, Coverage()
        if targets is not None and self._plan.is_direct:
            return self._from_values(V @ targets[1], targets[0])
        if known is None or values is None:
            return self._refined(V)
        if is_invariant and self._hints.check and not self._wanted.part:
            larger, values, cleared = self._extended(known, values)
            coverage = Coverage(Check.SEARCHED) if cleared else Coverage(Check.FAILED, (), _NOT_CLEARED)
            V = V if larger is None else larger
        if self._wanted.shift is None and not self._plan.affords_factors(seeds.products):
            self._plan.stay_with_products()
        return self._covered(self._refined(V), values, coverage)

    def _searched(self, outcome: Outcome) -> Outcome:
        """With no inertia to count by, look for better eigenvalues outside the subspace."""
        X, pairs = outcome.iterate.right.X, outcome.judgement.pairs
        larger, _, cleared = self._extended(X, pairs.values)
        if larger is not None and (refined := self._refined(larger)) and refined.converged:
            outcome, larger = refined, None
        if cleared and larger is None:
            return _checked(outcome, Check.SEARCHED)
        return _checked(outcome, Check.FAILED, _NOT_CLEARED)

    def _by_other_means(self, outcome: Outcome) -> Outcome:
        """Where a second search could not clear the wanted region."""
        self._is_stuck = True
        if self._will_count:
            return self._counted(outcome)
        if self._pencil.n <= _DENSE and (whole := self._dense()) and whole.converged:
            return whole
        return outcome

    def _extended(self, X: Array, values: Array) -> tuple[Array | None, Array, bool]:
        """A basis of the wanted subspace if the invariant X lacks some of it, and whether it is whole."""
        self._run.history.show("checking")
        n, seeds, given, scatters = self._pencil.n, self._seeds, X, False
        affordable = _LEAST_WORK / (self._pencil.entries + _ROW_WORK * n)
        budget = int(max(_PATIENCE * seeds.products, _LEAST_PRODUCTS, affordable))
        lookout = Lookout(seeds, min(budget, 2 * n + n * n // _DENSE_PRODUCTS) if n <= _DENSE else budget)
        for _ in range(2 * self._wanted.k + 4):  # each round betters one value at least, or a pair of ties
            vectors, cleared = lookout.overlooked(X, before := self._levels(values, _TIES[scatters]))
            if vectors is not None:
                X = blocks.orthonormal(blocks.as_block(np.hstack([X, vectors])))
                values = measure(self._pencil, X).values
                after = self._levels(values, _TIES[scatters])
                scatters |= np.allclose(after, before, _TIES[0], 0)
            if vectors is None or cleared:
                break
        return None if X is given else X, values, cleared

    def _levels(self, values: Array, tie: float) -> list[float]:
        """For each part of the ranking, the merit that an eigenvalue needs to be better than its last."""
        lasts = [(part, values[part.choose(values)[-1:]]) for part in self._wanted.parts()]
        return [
            part.merit_within(last[0], (tie * abs(last) + radii_of(self._pencil, last))[0])
            for part, last in lasts
        ]

    def _counted(self, outcome: Outcome | None) -> Outcome:
        """The outcome with all that rank above its k-th value added, and the windows that show it."""
        claimed: list[Window] = []
        if self._pencil.full:  # a dense factor is as large as the matrix, so the search's makes way
            self._seeds.forget()
        for part in self._wanted.parts():
            outcome, windows = self._completed(part, outcome)
            claimed += windows
        assert outcome is not None
        return outcome._replace(coverage=Coverage(Check.COUNTED, claimed))

    def _completed(self, wanted: Wanted, outcome: Outcome | None) -> tuple[Outcome, list[Window]]:
        """Of a multiple eigenvalue at the end of the ranking, only as many copies are computed as fit."""
        finder, gather = Windows(self._counts.inertia, self._pencil), self._counts.gather
        for sparing in (True, True, False):
            side = None if outcome is None else outcome.iterate.right
            if outcome is not None and side is not None and len(side.T) >= wanted.k:
                windows = finder.above(wanted, side, self._seeds.runner_up.get(wanted.which))
                if not any(lacking(window, side.T) for window in windows):
                    return outcome, windows
                if not wanted.is_crowded(total(windows)):
                    return gather(outcome, windows) or outcome, windows
            sure, windows = finder.located(wanted, side)
            whole = not (sparing and wanted.is_crowded(total(windows)))
            outcome = gather(outcome, windows) if whole else gather(outcome, sure, windows, wanted.k)
            if outcome is None:
                raise Breakdown("the search found nothing where inertia counts eigenvalues")
            if whole:
                break
        assert outcome is not None
        return outcome, windows


def _checked(outcome: Outcome, check: Check, why_failed: str = "") -> Outcome:
    return outcome._replace(coverage=Coverage(check, why_failed=why_failed))
