"""Problems on a distorted square, both as forms and as dense least squares assembled by hand."""

from mpi4py import MPI  # isort: skip

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import lsq_linear

from spacetime.fem import FormProblem

FEATURES = ("wind", "moving walls", "moving target", "source", "uneven", "heater", "bounds")
OMEGA, LOWER, UPPER = 1e-2, -1.0, 2.0


def square(cells=4, comm=MPI.COMM_SELF):
    domain = mesh.create_unit_square(comm, cells, cells)
    x = domain.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * np.cos(5 * x[:, 1])
    return domain


def wind(t):
    return lambda x: np.stack([1 + t * x[1], np.sin(3 * t) - x[0]])


def left_wall(t):
    return lambda x: 1 + np.sin(4 * t) * (1 + x[1])


def floor(t):
    return 0.5 - t**2


def goal(t):
    return lambda x: np.cos(2 * x[0] + 3 * t) + x[1]


def start(x):
    return x[0] * x[1] - 0.25  # it meets neither boundary value


class Case:
    """The left wall and the floor are fixed, and disagree in their common corner."""

    def __init__(self, features):
        self.has = set(features).__contains__
        self.domain = square()
        self.space = fem.functionspace(self.domain, ("Lagrange", 1))
        self.x = self.space.tabulate_dof_coordinates().T
        self.times = 0.2 + np.linspace(0, 1, 8) ** 1.5 if self.has("uneven") else np.arange(8) / 7
        self.left, self.low = np.flatnonzero(self.x[0] < 1e-9), np.flatnonzero(self.x[1] < 1e-9)
        self.heated = np.flatnonzero(self.x[0][self.space.dofmap.list].mean(axis=1) > 0.5)

    def when(self, feature, t):
        return t if self.has(feature) else 0.3

    def problem(self):
        domain, V = self.domain, self.space
        u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 0.3)
        flow, wall = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,)))), fem.Function(V)
        level = fem.Constant(domain, floor(0.3))
        flow.interpolate(wind(0.3))
        wall.interpolate(left_wall(0.3))
        updates = {flow: wind} if self.has("wind") else {}
        updates |= {wall: left_wall, level: floor} if self.has("moving walls") else {}
        keywords = {"times": self.times} if self.has("uneven") else {"end_time": 1, "steps": 7}
        if self.has("source"):
            keywords["source"] = (1 - 3 * t) * v * ufl.dx
        if self.has("heater"):
            tags = mesh.meshtags(domain, 2, self.heated.astype(np.int32), 1)
            part = u * v * ufl.dx(1, subdomain_data=tags)
            keywords |= {"control_operator": part, "control_mass": part}
        target = fem.Function(V)
        target.interpolate(goal(0.3))
        return FormProblem(
            stiffness=(ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(flow, ufl.grad(u)) * v) * ufl.dx,
            bcs=[
                fem.dirichletbc(wall, self.left.astype(np.int32)),
                fem.dirichletbc(level, self.low.astype(np.int32), V),
            ],
            initial=start,
            target=goal if self.has("moving target") else target,
            omega=OMEGA,
            time=t,
            updates=updates,
            control_bounds=(LOWER, UPPER) if self.has("bounds") else None,
            **keywords,
        )

    def matrices(self, t):
        """Mass, stiffness and the heater's mass, from the formulas for linear triangles."""
        mass, stiffness, heater = np.zeros((3, self.x.shape[1], self.x.shape[1]))
        for cell, nodes in enumerate(self.space.dofmap.list):
            corners = np.vstack([np.ones(3), self.x[:2, nodes]])
            area, slopes = abs(np.linalg.det(corners)) / 2, np.linalg.inv(corners)[:, 1:]
            local, place = area * (1 + np.eye(3)) / 12, np.ix_(nodes, nodes)
            drift = local @ wind(self.when("wind", t))(self.x[:, nodes]).T @ slopes.T
            mass[place] += local
            stiffness[place] += area * slopes @ slopes.T + drift
            heater[place] += local * (cell in self.heated)
        return mass, stiffness, heater

    def reference(self):
        """State, control and objective. Boundary values stay unknowns, with rows of their own."""
        mass, _, heater = self.matrices(0)
        operator = heater if self.has("heater") else mass
        used = np.flatnonzero(operator.diagonal())
        cost = operator[np.ix_(used, used)]
        cost = np.diag(cost.sum(axis=1)) if self.has("bounds") else cost
        fixed, steps = np.union1d(self.left, self.low), len(self.times) - 1
        picks = np.eye(steps * len(used) + 1)  # every quantity is affine in all controls
        state, states, residuals = np.outer(start(self.x), picks[-1]), [], []
        for k, (t, dt) in enumerate(zip(self.times[1:], np.diff(self.times), strict=True)):
            control = picks[k * len(used) : (k + 1) * len(used)]
            matrix = mass + dt * self.matrices(t)[1]
            rhs = mass @ state + dt * operator[:, used] @ control
            rhs[:, -1] += dt * (1 - 3 * t) * mass.sum(axis=1) * self.has("source")
            matrix[fixed], rhs[fixed] = np.eye(len(mass))[fixed], 0
            rhs[self.left, -1] = left_wall(self.when("moving walls", t))(self.x[:, self.left])
            rhs[self.low, -1] = floor(self.when("moving walls", t))
            states.append(state := np.linalg.solve(matrix, rhs))
            miss = state - np.outer(goal(self.when("moving target", t))(self.x), picks[-1])
            residuals.append(np.linalg.cholesky(dt * mass).T @ miss)
            residuals.append(np.linalg.cholesky(OMEGA * dt * cost).T @ control)
        rows = np.vstack(residuals)
        bounds = (LOWER, UPPER) if self.has("bounds") else (-np.inf, np.inf)
        best = lsq_linear(rows[:, :-1], -rows[:, -1], bounds, method="bvls", tol=1e-14)
        controls = np.zeros((steps, len(mass)))
        controls[:, used] = best.x.reshape(steps, -1)
        return np.array(states) @ np.append(best.x, 1), controls, best.cost


def check_against_reference(features):
    case = Case(features)
    result = case.problem().solve(rtol=1e-10)
    state, control, objective = case.reference()
    assert abs(result.objective / objective - 1) < 1e-8, (features, result.objective, objective)
    for step in (0, 3, 6):
        functions = result.at(case.times[step + 1])
        assert abs(functions[0].x.array - state[step]).max() < 1e-6, features
        assert abs(functions[1].x.array - control[step]).max() < 1e-6, features
    if whole := result.gather():
        assert abs(whole.state - state).max() < 1e-6, features
        assert abs(whole.control - control).max() < 1e-6, features
        if case.has("bounds"):
            assert whole.control.min() >= LOWER and whole.control.max() <= UPPER
            assert np.isin(whole.control, [LOWER, UPPER]).any()
    return result
