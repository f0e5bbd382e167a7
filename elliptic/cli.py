"""The `elliptic` command."""

from collections.abc import Sequence

from ddprec.runtime import command

from .homotopy import command as homotopy
from .linear import command as linear


def main(argv: Sequence[str] | None = None) -> int:
    parser, commands = command.program(
        "elliptic", "Solve a stationary optimal control benchmark.", "elliptic homotopy --n 40"
    )
    homotopy.add_commands(commands)
    linear.add_commands(commands)
    return command.run(parser, argv)
