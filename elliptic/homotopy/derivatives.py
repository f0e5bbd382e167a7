"""The forms of a problem on one space, and their derivatives by UFL."""

from typing import Any

from ddprec.runtime.forms import compile_form
from ddprec.runtime.ranks import require_same, together

from .problem import Problem


class Derivatives:
    """Compiled derivatives of the Lagrangian φ(u, q) + c(u, q)·y. A form that vanishes is None.

    They read the functions `control`, `adjoint` and `state`.
    """

    def __init__(self, problem: Problem, space: Any) -> None:
        import ufl
        from dolfinx import fem

        comm = space.mesh.comm
        self.fields = [fem.Function(space, name=name) for name in ("control", "adjoint", "state")]
        q, y, u = self.fields
        test, trial = ufl.TestFunction(space), ufl.TrialFunction(space)

        def derive(form: Any, field: Any, direction: Any) -> Any:
            if form is not None:
                form = ufl.algorithms.expand_derivatives(ufl.derivative(form, field, direction))
            return None if form is None or form.empty() else form

        def varies(form: Any) -> bool:
            return form is not None and any(c is f for c in form.coefficients() for f in (q, y, u))

        # One block each, since a callback may communicate before it fails.
        with together(comm):
            objective = _checked("objective", problem.objective(u, q), (), space)
        with together(comm):
            equation = _checked("equation", problem.equation(u, q, test), (test,), space)
        self.identity = repr([_identity(objective), _identity(equation)])
        require_same(comm, **{"the objective or the equation": self.identity})

        constraint = ufl.replace(equation, {test: y})
        control_slope = derive(objective, q, test)
        control_hessian = derive(control_slope, q, trial)
        control_jacobian, jacobian = derive(equation, q, trial), derive(equation, u, trial)
        tracking = derive(derive(objective, u, test), u, trial)
        if jacobian is None or control_jacobian is None:
            raise ValueError("the equation must depend on both the state and the control")
        if varies(control_jacobian):
            raise ValueError("the control must enter the equation linearly, and apart from u")
        if control_hessian is None or varies(control_hessian) or derive(control_slope, u, trial):
            raise ValueError("the objective must be a term in u plus a convex quadratic in q")

        self.tracking_varies = varies(tracking)
        self.objective, self.equation = compile_form([objective, equation])
        self.state_slope = compile_form(derive(objective + constraint, u, test))
        self.control_slope = compile_form(control_slope)
        self.control_hessian = compile_form(control_hessian)
        self.control_jacobian = compile_form(control_jacobian)
        self.jacobian, self.tracking = compile_form([jacobian, tracking])
        self.curvature = compile_form(derive(derive(constraint, u, test), u, trial))
        self.mass = compile_form(trial * test * ufl.dx)
        self.stiffness = compile_form(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)


def _checked(name: str, form: Any, arguments: tuple[Any, ...], space: Any) -> Any:
    import ufl

    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must return a UFL form, such as f * dx, not {type(form).__name__}")
    if form.arguments() != arguments:
        wanted = "be linear in the test function v" if arguments else "have no test function"
        raise ValueError(f"{name} must {wanted}, and have no trial function")
    domain = space.mesh.ufl_domain()
    terms = [*form.coefficients(), *form.constants()]
    used = {*form.ufl_domains(), *(ufl.domain.extract_unique_domain(term) for term in terms)}
    if used != {domain}:
        raise ValueError(
            f"{name} uses data on another mesh. It is called once for each mesh, "
            "so build its data on u.function_space."
        )
    return form


def _identity(form: Any) -> tuple[str, list[Any]]:
    """What tells this form from others, and is the same on every rank and mesh."""
    return form.signature()[:12], [constant.value.tolist() for constant in form.constants()]
