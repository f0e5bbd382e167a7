"""The `elliptic` command."""

from collections.abc import Sequence

from ddprec.runtime import command

from .linear.command import add_commands


def main(argv: Sequence[str] | None = None) -> int:
    parser, commands = command.program(
        "elliptic", "Solve a stationary optimal control benchmark.", "elliptic homotopy --n 40"
    )
    add_commands(commands)
    return command.run(parser, argv)
