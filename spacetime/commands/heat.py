"""`spacetime heat`."""

import argparse
from typing import Any

from ddprec.runtime import command
from ddprec.runtime.ranks import Comm

from .. import gallery
from ..plot import Grid
from .solving import add_solver_flags, solve_and_report


def add_command(commands: Any) -> None:
    parser = command.add_command(
        commands,
        "heat",
        _run,
        "Solve Cyr's heat control problem on a rectangle.",
        "mpiexec -n 2 spacetime heat --points 65 --steps 1024 --plot heat.png",
    )
    group = parser.add_argument_group("problem")
    group.add_argument("--points", type=int, default=17, help="grid nodes along each side")
    group.add_argument("--steps", type=int, default=800, help="time steps")
    group.add_argument("--omega", type=float, default=1e-3, help="the price of the control")
    group.add_argument("--nu", type=float, default=1.0, help="the conductivity")
    add_solver_flags(parser)


def _run(arguments: argparse.Namespace, comm: Comm) -> int:
    return solve_and_report(
        arguments,
        comm,
        lambda: gallery.heat(arguments.points, arguments.steps, arguments.omega, arguments.nu),
        Grid(shape=(arguments.points - 2,) * 2, extent=(0, 1, 0, 2)),
    )
