"""The `poisson`, `convection-diffusion` and `neumann` commands."""

from typing import Any


def add_commands(commands: Any) -> None:
    """Add the three commands to the `elliptic` program."""
