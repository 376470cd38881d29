from .cases import Case
from .flat import FlatCase
from .polynomials import PolynomialCase
from .traps import TrapCase

FAMILIES = {"pencils": Case, "polynomials": PolynomialCase, "traps": TrapCase, "flat": FlatCase}
