"""How a solve spends its memory."""

from ddprec.runtime.memory import require_memory, share
from ddprec.runtime.ranks import Comm, together

from .data import ProblemData
from .options import Options
from .spatial.cost import choose_spatial_solver, factor_cost

MOST_FACTORS = 32


class Budget:
    """Refuses a problem that cannot fit. Otherwise it settles, alike on all ranks:

    spatial_solver  "direct", "amg" or the user's
    factors         how many different step matrices a rank may set up
    basis           how many space-time vectors GMRES may keep before it restarts
    """

    def __init__(self, data: ProblemData, options: Options, comm: Comm) -> None:
        steps, memory = data.steps / comm.size + 1, share(comm)
        vector = 8 * max(data.size, data.controls) * steps
        vectors = 30 if options.system == "kkt" else 9 if data.bounds is None else 15
        least = vectors * vector + 100 * steps
        what = f"a solve with {data.steps} steps of {data.size} unknowns"
        require_memory(comm, least, what)

        with together(comm):
            pattern = abs(data.stiffness(0)) + abs(data.mass)
            factor = factor_cost(pattern)
        least += 8 * pattern.nnz * steps if data.varying else 0
        self.spatial_solver = options.spatial_solver
        if self.spatial_solver == "auto":
            self.spatial_solver = choose_spatial_solver(factor, pattern.nnz, steps, memory - least)
        direct = self.spatial_solver == "direct"
        require_memory(comm, least + direct * factor.bytes, what)

        each = 32 * factor.entries if direct else 100 * pattern.nnz
        self.factors = int(max(1, min(MOST_FACTORS, (memory - least) / 4 / each)))
        self.basis = int(min((memory - least) / 2 / vector, 1e6))
