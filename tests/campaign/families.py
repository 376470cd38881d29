from .cases import Case
from .polynomials import PolynomialCase
from .traps import TrapCase

FAMILIES = {"pencils": Case, "polynomials": PolynomialCase, "traps": TrapCase}
