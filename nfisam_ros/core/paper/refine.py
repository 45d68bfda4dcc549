"""Metropolis sweeps over joint samples, against the raw factors and for any kind of factor."""

from collections.abc import Iterable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable

SWEEPS = 40
STEP_ROWS = 64  # The rows that set each variable's step.


def refine_samples(
    values: dict[Variable, Array], factors: Iterable[Factor], rng: np.random.Generator
) -> None:
    """Move every row in place, one variable at a time. The posterior stays invariant."""
    touching: dict[Variable, list[Factor]] = {variable: [] for variable in values}
    current = {factor: factor.log_density(values) for factor in factors}
    for factor in current:
        for variable in factor.variables:
            touching[variable].append(factor)
    steps = {variable: _step(variable, own, values) for variable, own in touching.items()}

    def attempt(variable: Variable, proposal: Array) -> None:
        old, values[variable] = values[variable], proposal
        proposed = {factor: factor.log_density(values) for factor in touching[variable]}
        gain = sum(density - current[factor] for factor, density in proposed.items())
        accepted = -rng.standard_exponential(len(old)) < gain
        values[variable] = np.where(accepted[:, None], proposal, old)
        for factor, density in proposed.items():
            current[factor] = np.where(accepted, density, current[factor])

    for _ in range(SWEEPS):
        for variable, step in steps.items():
            attempt(variable, _walk(variable, values[variable], step, rng))
            ranges = [f for f in touching[variable] if isinstance(f, AmbiguousRange)]
            if isinstance(variable, Point) and ranges:
                pivot = values[ranges[rng.integers(len(ranges))].pose][:, :2]
                attempt(variable, _turn(values[variable], pivot, rng))


def _step(variable: Variable, factors: list[Factor], values: dict[Variable, Array]) -> Array:
    """A root of the variable's covariance given all others, in its own frame for a pose."""
    information = np.zeros((variable.dim, variable.dim))
    for factor in factors:
        joined = np.hstack([values[v][:STEP_ROWS] for v in factor.variables])
        parameters = np.tile(factor.parameters, (len(joined), 1))
        errors, jacobian = factor.linearize(parameters, joined)
        first = sum(v.dim for v in factor.variables[: factor.variables.index(variable)])
        own = jacobian[:, :, first : first + variable.dim].copy()
        if isinstance(variable, Pose):
            own[:, :, :2] = own[:, :, :2] @ se2.rotation(joined[:, first + 2])
        weights = factor.weights(parameters, errors)
        information += np.einsum("nr,nri,nrj->ij", weights, own, own) / len(joined)
    strengths, axes = np.linalg.eigh(information)
    if isinstance(variable, Point):  # A long step along a ring's tangent would leave the ring.
        strengths[:] = strengths[-1]
    return axes / np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1] + 1e-12))


def _walk(variable: Variable, rows: Array, step: Array, rng: np.random.Generator) -> Array:
    """A symmetric random step, of mixed lengths so that rows far from the posterior return."""
    noise = rng.standard_normal(rows.shape) @ step.T * rng.lognormal(0.2, 0.6, (len(rows), 1))
    return se2.compose(rows, se2.exp(noise)) if isinstance(variable, Pose) else rows + noise


def _turn(beacon: Array, pivot: Array, rng: np.random.Generator) -> Array:
    """Along the ring about a pose, by anything from milliradians to a half turn."""
    angle = rng.standard_normal(len(beacon)) * 10 ** rng.uniform(-2.0, 0.5, len(beacon))
    return pivot + se2.rotate(angle, beacon - pivot)
