"""How a solve spends its memory."""

import numpy as np

from ddprec.runtime.memory import require_memory, share
from ddprec.runtime.ranks import Comm, together

from .data import ProblemData
from .options import Options
from .spatial.ordering import analyse, choose_spatial_solver

MOST_FACTORS = 32


class Budget:
    """Refuses a problem that cannot fit. Otherwise it settles, alike on all ranks:

    spatial_solver  "direct", "amg" or the user's
    order           of the unknowns in a factor, or None if there is no factor
    cheap_factor    whether one more factorisation adds little to the time of the sweeps
    factors         how many different step matrices a rank may set up
    basis           how many space-time vectors GMRES may keep before it restarts
    """

    order: np.ndarray | None

    def __init__(self, data: ProblemData, options: Options, comm: Comm) -> None:
        steps, memory = data.steps / comm.size + 1, share(comm)
        vector = 8 * max(data.size, data.controls) * steps
        vectors = 30 if options.system == "kkt" else 9 if data.bounds is None else 15
        least = vectors * vector + 100 * steps
        what = f"a solve with {data.steps} steps of {data.size} unknowns"
        require_memory(comm, least, what)

        self.spatial_solver = options.spatial_solver
        with together(comm):
            pattern = abs(data.stiffness(0)) + abs(data.mass)
            ordering = analyse(pattern) if self.spatial_solver in ("auto", "direct") else None
        least += 8 * pattern.nnz * steps if data.varying else 0
        if ordering and self.spatial_solver == "auto":
            choice = choose_spatial_solver(ordering, pattern.nnz, steps, memory - least)
            self.spatial_solver = comm.bcast(choice)
        if ordering and self.spatial_solver == "direct":
            self.order, each, setting_up = ordering.order, 40 * ordering.entries, ordering.bytes
        else:
            self.order, each, setting_up = None, 100 * pattern.nnz, 200 * pattern.nnz
        require_memory(comm, least + setting_up, what)
        self.cheap_factor = self.order is not None and bool(ordering and ordering.cheap(data.steps))
        self.factors = int(max(1, min(MOST_FACTORS, (memory - least) / 4 / each)))
        self.basis = int(min((memory - least) / 2 / vector, 1e6))
