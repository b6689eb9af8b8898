"""The solvers that `method` can name."""

from ..gp.solver import Solver
from .exact.solver import Exact
from .lazy.solver import Lazy
from .local.lagp import LaGP
from .local.lezgp import LEzGP
from .local.nearest import NN
from .local.twin_gp import Twin
from .vecchia import Vecchia

SOLVERS: dict[str, type[Solver]] = {kind.name: kind for kind in (Exact, Lazy, LEzGP, NN, LaGP, Twin, Vecchia)}
