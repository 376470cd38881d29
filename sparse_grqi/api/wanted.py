"""SciPy's ``which``, ``sigma`` and ``mode``, as a ranking of eigenvalues."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Wanted:
    """The k eigenvalues λ whose images ν come first by ``which``.

    With no shift ν = λ, and otherwise ν = offset + weight/(λ − σ). ``part`` is SciPy's ``OPpart``.
    ``real`` says that the operator is real, for which ARPACK ranks imaginary parts by size.
    """

    k: int
    which: str
    shift: complex | None = None
    offset: float = 0.0
    weight: complex = 1.0
    part: str | None = None
    real: bool = False

    def parts(self) -> list["Wanted"]:
        """Rankings with a single direction: "BE" is half from each end, with any odd one from the top."""
        if self.which != "BE":
            return [self]
        halves = replace(self, which="LR", k=self.k - self.k // 2), replace(self, which="SR", k=self.k // 2)
        return [half for half in halves if half.k]

    def image(self, values: Array) -> Array:
        if self.shift is None:
            return values
        inverse: Array = 1 / np.where(values == self.shift, 1e-290, values - self.shift)
        if self.part is not None:
            other = 1 / np.where(values == self.shift.conjugate(), 1e-290, values - self.shift.conjugate())
            inverse = (inverse + other) / 2 if self.part == "r" else (inverse - other) / 2j
        return self.offset + self.weight * inverse

    def merit(self, images: Array) -> Array:
        """Higher is more wanted."""
        imaginary = np.abs(images.imag) if self.real else images.imag
        measure = {"M": np.abs(images), "R": images.real, "I": imaginary}[self.which[1]]
        return measure if self.which[0] == "L" else -measure

    def choose(self, values: Array) -> Array:
        """The indices of the wanted values, best first; of a conjugate pair, the upper one first."""
        chosen: list[int] = []
        for part in self.parts():
            order = np.lexsort((-values.imag, -part.merit(part.image(values))))
            chosen += [j for j in order.tolist() if j not in chosen][: part.k]
        return np.array(chosen, int)

    def intervals(self, merit: float) -> list[tuple[float, float]]:
        """The real λ of at least that merit."""
        cuts = {merit, -merit}
        if self.shift is not None:
            shift = self.shift.real
            cuts = {shift} | {
                shift + self.weight.real / (cut - self.offset) for cut in cuts if cut != self.offset
            }
        found: list[tuple[float, float]] = []
        for low, high in pairwise([-np.inf, *sorted(cuts), np.inf]):
            reach = 1e-100 + max(map(abs, cuts))
            inside = high - reach if low == -np.inf else low + reach if high == np.inf else (low + high) / 2
            if self.merit(self.image(np.array([inside])))[0] >= merit:
                found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
        return found or [(cut, cut) for cut in sorted(cuts)[:1]]
