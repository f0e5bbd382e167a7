"""The linear elliptic problems again, cell by cell with NumPy and solved directly."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ddprec.runtime.stack import petsc

LOCAL_MASS = (1 + np.eye(3)) / 12


def unit_square(n, epsilon=None):
    """P1 matrices on all nodes. `epsilon` selects stabilised convection-diffusion."""
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    mass, stiffness = np.zeros((2, len(points), len(points)))
    area, cells, patches = 0.5 / n**2, [], {}
    for i, j in np.ndindex(n, n):
        corner = i * (n + 1) + j
        for nodes in ([corner, corner + side, corner + n + 2] for side in (1, n + 1)):
            gradients = np.linalg.inv(np.column_stack([np.ones(3), points[nodes]]))[1:]
            mass[np.ix_(nodes, nodes)] += area * LOCAL_MASS
            stiffness[np.ix_(nodes, nodes)] += (epsilon or 1) * area * gradients.T @ gradients
            along = np.zeros(len(points))
            along[nodes] = gradients.sum(axis=0) / np.sqrt(2)
            patches.setdefault((i // 2, j // 2), []).append(along)
            cells.append(nodes)
            if epsilon:
                stiffness[nodes] += area / 3 * along
    if epsilon and 1 / n >= epsilon:
        fluctuation = np.vstack([rows - np.mean(rows, axis=0) for rows in patches.values()])
        stiffness += area / n * fluctuation.T @ fluctuation
    x, y = points.T
    target = np.where((x <= 0.5) & (y <= 0.5), (2 * x - 1) ** 2 * (2 * y - 1) ** 2, 0)
    return points, np.array(cells), sparse.csr_array(mass), sparse.csr_array(stiffness), target


def benchmark(n, epsilon=None):
    """The keywords for `solve`, on the interior nodes."""
    points, _, mass, stiffness, target = unit_square(n, epsilon)
    inside = ((points > 0) & (points < 1)).all(axis=1)
    return {
        "mass": mass[inside][:, inside],
        "stiffness": stiffness[inside][:, inside],
        "target": target[inside],
        "source": -stiffness[inside][:, ~inside] @ target[~inside],
    }


def optimum(*, mass, stiffness, beta, target, source, control_mass=None, coupling=None):
    control_mass, coupling = (mass, mass) if coupling is None else (control_mass, coupling)
    system = sparse.block_array(
        [
            [mass, None, stiffness.T],
            [None, beta * control_mass, -coupling.T],
            [stiffness, -coupling, None],
        ],
        format="csc",
    )
    rhs = np.concatenate([mass @ target, np.zeros(coupling.shape[1]), source])
    state, control, adjoint = np.split(spsolve(system, rhs), [len(target), -len(target)])
    misfit = state - target
    objective = (misfit @ mass @ misfit + beta * control @ control_mass @ control) / 2
    return SimpleNamespace(state=state, control=control, adjoint=adjoint, objective=objective)


def neumann_optimum(n, beta):
    points, cells, mass, stiffness, target = unit_square(n)
    control_mass = sparse.kron(sparse.eye_array(len(cells)), 0.5 / n**2 * LOCAL_MASS, format="csr")
    embedding = sparse.eye_array(len(points), format="csr")[cells.ravel()]
    return optimum(
        mass=mass,
        stiffness=stiffness + mass,
        beta=beta,
        target=target,
        source=0 * target,
        control_mass=control_mass,
        coupling=embedding.T @ control_mass,
    )


def distribute(data, comm, rows=slice(None)):
    """`data` with PETSc matrices, of which this rank owns `rows`."""

    def convert(matrix):
        part = sparse.csr_array(matrix)[rows].sorted_indices()
        csr = (part.indptr.astype(petsc().IntType), part.indices.astype(petsc().IntType), part.data)
        return petsc().Mat().createAIJ(((part.shape[0], None),) * 2, csr=csr, comm=comm)

    return {name: convert(v) if v.ndim == 2 else v[rows] for name, v in data.items()}
