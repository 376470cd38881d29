"""The kinds of problem, and the parts of the engine in which they differ."""

from typing import NamedTuple

from ..methods.base import Method
from ..methods.conjugate import ProjectedCg
from ..methods.grqi import Grqi, RitzGrqi
from ..methods.newton import Newton
from ..methods.restarted import Restarted
from ..methods.shared.arnoldi import SharedArnoldi
from ..methods.shared.lanczos import SharedLanczos
from ..methods.start import BasisStart, RitzStart, Start
from ..problem.pencil import Pencil
from ..solvers.choose import Choice
from ..solvers.companion import CompanionChoice
from .judge import DefiniteJudgement, GeneralJudgement, Judgement


class Kind(NamedTuple):
    start: type[Start]
    judgement: type[Judgement]
    #: The methods for a direct solver by name, and those for an iterative one in the order to try them.
    #: A nearly singular system is beyond iteration, and only its projected form is not.
    direct: dict[str, type[Method]]
    iterative: tuple[type[Method], ...]
    #: True if the left eigenvectors are the right ones, whichever eigenvalues a subspace holds.
    one_sided: bool
    choice: type[Choice] = Choice
    #: Whether routes may try other scales of its rows and columns.
    rebalances: bool = True


DEFINITE = Kind(
    start=RitzStart,
    judgement=DefiniteJudgement,
    direct={"grqi": RitzGrqi, "newton": Newton, "shared": SharedLanczos},
    iterative=(Restarted, ProjectedCg, Newton),
    one_sided=True,
)
GENERAL = Kind(
    start=BasisStart,
    judgement=GeneralJudgement,
    direct={"grqi": Grqi, "newton": Newton, "shared": SharedArnoldi},
    iterative=(Restarted, Newton),
    one_sided=False,
)


POLYNOMIAL = GENERAL._replace(choice=CompanionChoice, rebalances=False)


def kind_of(pencil: Pencil) -> Kind:
    if pencil.linearisation is not None:
        return POLYNOMIAL
    return DEFINITE if pencil.definite else GENERAL
