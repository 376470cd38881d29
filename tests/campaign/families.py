from .cases import Case
from .derivatives import DerivativeCase
from .flat import FlatCase
from .polynomials import PolynomialCase
from .traps import TrapCase

FAMILIES = {
    "pencils": Case,
    "polynomials": PolynomialCase,
    "traps": TrapCase,
    "flat": FlatCase,
    "derivatives": DerivativeCase,
}
