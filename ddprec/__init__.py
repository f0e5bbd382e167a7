"""Block preconditioning and domain decomposition, with no knowledge of PDEs or of time."""

from .amg import amg_inverse
from .blocks import block, block_diagonal
from .chebyshev import chebyshev_inverse
from .direct import direct_inverse
from .krylov import ConvergenceError, KrylovResult, krylov
from .operators import Operator, as_operator, diagonal
from .runtime import ranks as _ranks
from .saddle import SaddlePoint, matching_inverse, presb_inverse
from .schwarz import coarse_correction, multiplicative, restricted_schwarz

__all__ = [
    "ConvergenceError",
    "KrylovResult",
    "Operator",
    "SaddlePoint",
    "amg_inverse",
    "as_operator",
    "block",
    "block_diagonal",
    "chebyshev_inverse",
    "coarse_correction",
    "diagonal",
    "direct_inverse",
    "krylov",
    "matching_inverse",
    "multiplicative",
    "presb_inverse",
    "restricted_schwarz",
]

_ranks.start_together()
