"""The user's own shifted solver and preconditioner, which work in the user's scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import blocks
from ..arrays import Array, Trans
from ..errors import SingularShift
from ..scaling import Scaling, over
from .base import Factor, Solver, System


class Custom(Solver):
    name = "custom"
    concurrent = False
    cost = 20.0

    def __init__(self, system: System, make: Callable[[complex], Any], scaling: Scaling) -> None:
        super().__init__(system)
        self._make, self._scaling = make, scaling

    def factor(self, shift: complex) -> Factor:
        value = shift * self._scaling.unit
        try:
            made = self._make(value if self.system.real else complex(value))
        except (RuntimeError, np.linalg.LinAlgError) as error:
            if "singular" in str(error).lower():
                raise SingularShift from None
            raise
        if not callable(getattr(made, "solve", None)):
            raise TypeError(
                f"solver(σ) must return an object with solve(B, trans), not {type(made).__name__}"
            )
        return _Scaled(_solve_method(made), self._scaling, "solver")


def _solve_method(made: Any) -> Callable[[Array, Trans], Any]:
    return lambda B, trans: made.solve(B) if trans == "N" else made.solve(B, trans="H")


def as_preconditioner(value: Any, n: int, scaling: Scaling, name: str = "preconditioner") -> Factor:
    """An approximate inverse given as a matrix, an operator, a function or an object with ``solve``."""
    if tuple(getattr(value, "shape", (n, n))) != (n, n):
        raise ValueError(f"{name} has shape {value.shape}, but must have the shape of A, {(n, n)}")
    if hasattr(value, "solve"):
        solve = _solve_method(value)
    elif hasattr(value, "matvec") or sp.issparse(value) or isinstance(value, np.ndarray):

        def solve(B: Array, trans: Trans) -> Any:
            return value @ B if trans == "N" else (value.T @ B.conj()).conj()

    elif callable(value):

        def solve(B: Array, trans: Trans) -> Any:
            if trans == "H":
                raise NotImplementedError
            return np.column_stack([value(column) for column in B.T])

    else:
        raise TypeError(
            f"{name} must be a matrix, a LinearOperator, a function of a vector or an object with "
            f"solve(B), not {type(value).__name__}"
        )

    def either_way(B: Array, trans: Trans) -> Any:
        if trans == "H":
            try:
                return solve(B, "H")
            except (NotImplementedError, TypeError):  # no adjoint: take it for symmetric
                return np.conj(solve(B.conj(), "N"))
        return solve(B, "N")

    return _Scaled(either_way, scaling, name)


class _Scaled:
    def __init__(self, solve: Callable[[Array, Trans], Any], scaling: Scaling, name: str) -> None:
        self._solve, self._scaling, self._name = solve, scaling, name

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        scaling = self._scaling if trans == "N" else self._scaling.transposed()
        Z = np.asarray(self._solve(np.array(over(scaling.rows, B)), trans))
        if Z.shape != B.shape and Z.shape != B.shape[:1] * (B.shape[1] == 1):
            raise ValueError(f"{self._name} returned shape {Z.shape} for a block of shape {B.shape}")
        return blocks.as_block(over(scaling.columns, Z.reshape(B.shape)) / scaling.a)
