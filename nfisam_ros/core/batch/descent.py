"""Gauss-Newton with a backtracking line search."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from nfisam_ros.core.geometry import Array

_CONVERGED = 0.05  # Nats. Far below what decides between two hypotheses.
_NARROWING = 3.0  # From one width of a robust loss to the next.


class Linearized(Protocol):
    x: Array
    energy: float

    def newton(self) -> tuple[Array, Array]:
        """The step, and the energy's gradient."""


L = TypeVar("L", bound=Linearized)


def wider_losses(width: float) -> Iterator[float]:
    """Graduated non-convexity: the widths, over their own, through which robust losses narrow."""
    while width > 1:
        yield width
        width /= _NARROWING


def descend(found: L, at: Callable[[Array], L], rounds: int, tries: int) -> L:
    """Each step is shortened until the energy falls, with so many `tries`."""
    for _ in range(rounds):
        step, gradient = found.newton()
        if -(step @ gradient) < 2 * _CONVERGED:
            break
        tried = (at(found.x + step / 3**n) for n in range(tries))
        if not (better := next((each for each in tried if each.energy < found.energy), None)):
            break
        found = better
    return found
