"""Estimates of the memory that a solve needs, fitted to runs of the benchmark."""

import math

from ddprec.runtime.memory import require_memory, share
from ddprec.runtime.ranks import Comm

# Bytes a node in 2D and 3D, for meshes, matrices, multigrid and Krylov vectors.
_PER_NODE = {2: 4.2e3, 3: 8e3}
_KRYLOV_BASIS = 3 * 8 * 200
# The size of each solver's factorisations, as a share of that of the whole system.
_FACTORS = {"direct": 1.0, "basic": 0.8, "matching": 0.5, "amg-matching": 0.4}
_FACTORISABLE_IN_3D = 40_000  # nodes. Beyond that, each factorisation takes minutes.


def _bytes_per_rank(comm: Comm, dim: int, nodes: float, solver: str) -> float:
    nodes = float(min(nodes, 10**100))
    # Nested dissection fills n log n entries in 2D, and n^(4/3) in 3D.
    fill = 350 * nodes * math.log2(nodes + 1) if dim == 2 else 900 * nodes ** (4 / 3)
    per_node = _PER_NODE[dim] + (_KRYLOV_BASIS if solver == "block-triangular" else 0)
    return (per_node * nodes + _FACTORS.get(solver, 0) * fill) / comm.size


def require_room(comm: Comm, dim: int, nodes: float, solver: str) -> None:
    """Refuse a solve that would not fit into memory. Collective."""
    what = f"solver {solver} on {min(nodes, 10**100):.3g} nodes"
    require_memory(comm, _bytes_per_rank(comm, dim, nodes, solver), what)


def can_factorise(comm: Comm, dim: int, nodes: int) -> bool:
    """Whether a sparse factorisation of the whole system is affordable. Collective."""
    fits = _bytes_per_rank(comm, dim, nodes, "direct") <= share(comm)
    return fits and (dim == 2 or nodes <= _FACTORISABLE_IN_3D)
