"""The start as users give it: checked, and made into the first iterate."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..accuracy.quotient import measure
from ..accuracy.side import Side
from ..engine.judge import Outcome
from ..engine.rebalance import from_values, own_values
from ..engine.run import Run
from ..errors import Breakdown
from ..linalg import DEPENDENT, LEVEL, TINY, Array, blocks, matrices
from ..methods.base import Iterate
from ..methods.restarted import are_dependent
from ..methods.start import Start
from ..methods.stiff import relaxed
from ..problem.pencil import Pencil
from ..result import Result

StartLike = ArrayLike | tuple[ArrayLike, ArrayLike] | Result

_MODERATE = 1e60  # columns with squared lengths within this factor of 1 can be multiplied without overflow
_RANK = 1e-14  # what QR leaves of a column that repeats others in double precision
_SWEEPS = 4  # each halves the exponents' spread, or better


class Given(NamedTuple):
    """A start as the user gave it. ``values`` and ``left`` are None if it came without them.

    ``left`` need only span the left subspace. ``left_columns`` go with the vectors one by one.
    """

    vectors: Any
    values: Array | None = None
    left: Any = None
    left_columns: Any = None
    #: As for ``Start.named``, in the user's unit.
    named: Array | None = None
    #: The scales of the columns in which we refined it, for the last model of a sweep.
    refined_in: Array | None = None


def _evened(X: Array) -> Array:
    """With rows and columns of about one size, so that no unit can make the columns look dependent."""
    for _ in range(_SWEEPS):
        X = X / np.maximum(np.abs(X).max(axis=0), TINY)
        X = X / np.maximum(np.abs(X).max(axis=1, keepdims=True), TINY)
    return X / np.linalg.norm(X, axis=0)


def are_nearly_parallel(V: Array) -> bool:
    """Whether eigenvectors span their subspace to fewer than ten digits, as those of a Jordan block do."""
    return bool(np.linalg.cond(V) > LEVEL and not np.linalg.cond(_evened(V)) <= LEVEL)


def unpack(X: Any, left: StartLike | None = None) -> Given:
    if left is not None:
        if isinstance(left, Result):
            return unpack(X)._replace(left=left._spans[1], left_columns=left.left_eigenvectors)
        return unpack(X)._replace(left=(columns := unpack(left).vectors), left_columns=columns)
    if isinstance(X, Result):
        if X._is_polynomial:
            return Given(X.eigenvectors, X.eigenvalues, None, X.left_eigenvectors)
        if X.eigenvalues.dtype.kind != "c":
            return Given(X.eigenvectors, X.eigenvalues)
        if are_nearly_parallel(X.eigenvectors) and not are_nearly_parallel(X._spans[0]):
            return Given(X._spans[0], None, X._spans[1])
        return Given(X.eigenvectors, X.eigenvalues, X._spans[1])
    if isinstance(X, tuple | list) and len(X) == 2 and np.ndim(X[0]) == 1 and np.ndim(X[1]) == 2:
        values = matrices.numeric_array(X[0], "w in X = (w, V)")
        if len(values) != np.shape(X[1])[1]:
            raise ValueError(f"X = (w, V) has {len(values)} eigenvalues but V has shape {np.shape(X[1])}")
        return Given(X[1], values)
    return Given(X)


def as_array(value: Any, name: str, n: int) -> Array:
    """With n rows, and real if its values are."""
    if value is None:
        raise TypeError(f"{name} must be an n×p array of eigenvectors; with no start, call eigsh or eigs")
    array = matrices.numeric_array(value.toarray() if sp.issparse(value) else value, name)
    if array.ndim not in (1, 2) or len(array) != n or not array.size:
        turned = array.ndim == 2 and array.shape[1] == n
        raise ValueError(
            f"{name} has shape {array.shape}, but needs {n} rows and a column for each vector"
            + (": it looks transposed, so pass its transpose" if turned else "")
        )
    return (array.real if array.dtype.kind == "c" and not array.imag.any() else array).reshape(n, -1)


def as_columns(value: Any, name: str, n: int, scales: Array | None, independent: bool = True) -> Array:
    """A fresh block of columns of moderate length, in the working coordinates."""
    array = as_array(value, name, n)
    if array.shape[1] > n:
        raise ValueError(f"{name} has {array.shape[1]} columns but {n} rows, so they are linearly dependent")
    X = blocks.copy(array, matrices.double(array.dtype))
    if scales is not None:
        X /= scales[:, None]
    squares = (G := blocks.gram(X, X)).diagonal().real
    if not (np.isfinite(G).all() and 1 / _MODERATE < squares.min() <= squares.max() < _MODERATE):
        matrices.require_finite(X, name)
        largest = np.abs(X).max(axis=0)
        if not largest.all():
            raise ValueError(f"column {np.argmin(largest)} of {name} is zero: leave it out")
        X = X / largest
        G = blocks.gram(X, X)
    if independent and blocks.whitener(G, DEPENDENT) is None:
        triangle, order = la.qr(_evened(X), mode="r", pivoting=True)
        dependent = np.abs(triangle.diagonal()) < max(_RANK, matrices.rounding_unit(array) / 2)
        if dependent.any():
            raise ValueError(
                f"the columns of {name} are linearly dependent (rank {(~dependent).sum()} of {len(G)}): "
                f"column {order[np.argmax(dependent)]} repeats or combines others; leave it out"
            )
    return X


def sliced(run: Run, given: Given) -> Outcome | None:
    """A wide start taken straight to its slices, as a first iterate of that width would treble the memory."""
    pencil, shape = run.plan.pencil, list(getattr(given.vectors, "shape", ()))
    if not (len(shape) == 2 and run.may_slice(shape[1]) and given.left is None):
        return None
    return run.sliced(as_columns(given.vectors, "X", pencil.n, pencil.scaling.columns), own=False)


def begin(run: Run, given: Given) -> tuple[Iterate, Start]:
    """The first iterate, from a start that has passed its checks."""
    plan, pencil, options = run.plan, run.plan.pencil, run.options
    if (found := _from_values(run, given)) is not None:
        return found
    columns = as_columns(given.vectors, "X", pencil.n, pencil.scaling.columns)
    others = None if given.left is None else as_columns(given.left, "left", pencil.n, pencil.scaling.rows)
    if others is not None and others.shape != columns.shape:
        raise ValueError(f"left has {others.shape[1]} columns, but X has {columns.shape[1]}: they must agree")
    X = columns if options.is_fixed else relaxed(pencil, columns)
    right = _first_side(run, pencil, X, "X", rough=options.tol is None and not options.is_fixed)
    start = plan.kind.start(right, columns)
    start.named = None if given.named is None else given.named / pencil.scaling.unit
    if given.refined_in is not None and (scales := pencil.scaling.columns) is not None:
        start.is_clean = bool((ratios := scales / given.refined_in).max() < LEVEL * ratios.min())
    if others is None or plan.kind.one_sided or not pencil.has_adjoint:
        return Iterate(right), start
    left = _first_side(run, pencil.adjoint, others, "left", real=right.X.dtype.kind != "c")
    if left.X.dtype != right.X.dtype:
        right, left = (measure(side.pencil, blocks.copy(side.X, complex)) for side in (right, left))
    return Iterate(right, left), start


def _from_values(run: Run, given: Given) -> tuple[Iterate, Start] | None:
    """Where the columns cannot span their subspace, that of their eigenvalues, if it holds the columns.

    So it is with nearly parallel eigenvectors, and with any after a change of scale.
    """
    plan, pencil, found = run.plan, run.plan.pencil, run.plan.route.found
    if pencil.definite or run.options.is_fixed:
        return None
    columns = as_columns(given.vectors, "X", pencil.n, pencil.scaling.columns, independent=False)
    if not (found or are_dependent(columns)):
        return None
    if (values := found.values if found else given.values) is not None and np.isfinite(values).all():
        targets = values / pencil.scaling.unit
    elif (own := own_values(pencil, columns))[1]:
        targets = own[0]
    else:
        return None
    try:
        right = plan.kind.start.first_side(pencil, from_values(plan, columns, targets))
    except Breakdown:
        return None
    start = plan.kind.start(right, columns, targets)
    return (Iterate(right), start) if start.is_continued(right) else None


def _first_side(run: Run, pencil: Pencil, columns: Array, name: str, **how: bool) -> Side:
    try:
        return run.plan.kind.start.first_side(pencil, columns, **how)
    except Breakdown as error:
        run.plan.require_regular()
        raise ValueError(
            f"{name} cannot be used: {error}. If M is singular, leave out the vectors of infinite eigenvalues"
        ) from None
