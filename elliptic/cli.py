"""The `elliptic` command."""

from collections.abc import Sequence

from ddprec.runtime import command


def main(argv: Sequence[str] | None = None) -> int:
    parser, commands = command.program(
        "elliptic", "Solve a stationary optimal control benchmark.", "elliptic homotopy --n 40"
    )
    return command.run(parser, argv)
