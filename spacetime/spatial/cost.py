"""Whether to factorise in space or to use multigrid."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph


class FactorCost(NamedTuple):
    entries: float
    flops: float

    @property
    def bytes(self) -> float:
        """While SuperLU holds L and U, and we copy them."""
        return 70 * self.entries


def factor_cost(matrix: sparse.csr_array) -> FactorCost:
    """A rough estimate for nested dissection, from the widest level of a breadth-first search.

    That level is a separator, whose block in the factor is dense.
    """
    size = matrix.shape[0]
    graph = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    _, parts = csgraph.connected_components(graph, directed=False)
    start = np.argmax(parts == np.bincount(parts).argmax())
    far = csgraph.breadth_first_order(graph, start, directed=False, return_predecessors=False)[-1]
    levels = csgraph.dijkstra(graph, directed=False, indices=far, unweighted=True)
    width = float(np.bincount(levels[np.isfinite(levels)].astype(int)).max())
    entries = 2 * width**2 + size * (2 + 3 * np.log2(width))
    return FactorCost(min(entries, size**2 / 2), min(4 * width**3, size**3))


def choose_spatial_solver(cost: FactorCost, nonzeros: int, steps: float, memory: float) -> str:
    """Multigrid if a factor would not fit in `memory`, or would be slower over `steps` steps.

    The constants are nanoseconds in a whole solve. Only their ratios matter.
    """
    direct = 0.5 * cost.flops + 8 * cost.entries * steps
    multigrid = 1e9 + 400 * nonzeros * steps
    return "amg" if cost.bytes > memory / 2 or direct > multigrid else "direct"
