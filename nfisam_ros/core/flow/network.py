"""The neural conditioners of a flow, and the splines that they set. The only user of torch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from nflows.transforms.splines import rational_quadratic_spline
from scipy.special import ndtri
from torch import Tensor

from nfisam_ros.core.geometry import Array

# Bins of a spline, units of a layer, and sigmas that a spline spans. It corrects a close start.
BINS, HIDDEN, BOUND = 8, 24, 5.0
# Adam's rows and rate, the steps between held-out checks, and the checks without gain that end it.
BATCH, RATE, CHECK_EVERY, PATIENCE = 128, 0.01, 10, 4
FLOOR = 1e-3  # Of a bin's share of the box, and of a slope.

# At zero output the spline is the identity, with its knots where Gaussian samples lie.
_KNOTS = np.concatenate([[-BOUND], 1.4 * ndtri(np.arange(1, BINS) / BINS), [BOUND]])
LOG_BINS = torch.from_numpy(np.log(np.diff(_KNOTS)))
UNIT_SLOPE = float(np.log(np.expm1(1 - FLOOR)))  # What softplus and the floor turn into 1.


@contextmanager
def _one_thread() -> Iterator[None]:
    """Tensors this small lose time to more threads. The caller's own setting comes back."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def bend(z: Tensor, outputs: Tensor, *, inverse: bool = False) -> tuple[Tensor, Tensor]:
    """The spline that a conditioner's outputs set, with linear tails, and its log derivative."""
    widths, heights, slopes = outputs.split([BINS, BINS, BINS - 1], -1)
    inside, bins = z.clamp(-BOUND, BOUND), LOG_BINS.to(z.dtype)
    slopes = torch.nn.functional.pad(slopes, (1, 1)) + UNIT_SLOPE
    bent, log_slope = rational_quadratic_spline(
        inside, widths + bins, heights + bins, slopes, inverse, -BOUND, BOUND, -BOUND, BOUND,
        FLOOR, FLOOR, FLOOR,
    )  # fmt: skip
    return bent + (z - inside), log_slope


def _condition(weights: Sequence[Tensor], features: Tensor) -> Tensor:
    """The (columns, n, outputs) of one two-layer network for each column."""
    first, second, second_bias, last, last_bias = weights
    hidden = torch.tanh(features @ first)
    hidden = hidden + torch.relu(torch.baddbmm(second_bias, hidden, second))
    return torch.baddbmm(last_bias, hidden, last)


def _gain(weights: Sequence[Tensor], features: Tensor, z: Tensor) -> Tensor:
    """The (columns, n) log likelihood that the networks add to the closed form's."""
    bent, log_slope = bend(z, _condition(weights, features))
    return log_slope + (z * z - bent * bent) / 2


class Conditioner:
    """The trained network of one column. It bends what the closed form left non-Gaussian."""

    def __init__(self, weights: Sequence[Tensor]) -> None:
        # In float32 the inverse can fail near a knot.
        self._weights = [w.double() for w in weights]

    def apply(self, z: Array, features: Array, *, inverse: bool = False) -> tuple[Array, Array]:
        """The (n, 1) bent values and log derivatives."""
        with _one_thread(), torch.no_grad():
            outputs = _condition(self._weights, torch.tensor(features))
            bent, log_slope = bend(torch.tensor(z.T), outputs, inverse=inverse)
        return bent.numpy().T, log_slope.numpy().T


def train(
    z: Array,
    features: Array,
    seen: Sequence[int],
    held_out: np.ndarray,
    rng: np.random.Generator,
    steps: int,
) -> list[Conditioner | None]:
    """Maximise the likelihood of all columns of `z` at once. Column i sees `seen[i]` features.

    Each column keeps its best weights on the `held_out` rows, or none if they gained nothing.
    """
    mask = torch.tensor(np.arange(features.shape[1]) < np.array(seen)[:, None])[..., None]
    inputs, targets = torch.tensor(features).float(), torch.tensor(z.T).float()
    rows, check = np.flatnonzero(~held_out), (inputs[held_out], targets[:, held_out])
    weights = _initial_weights(mask, rng)
    best, record = [w.detach().clone() for w in weights], torch.zeros(len(seen))
    adam, stale = _Adam(weights), 0
    with _one_thread(), torch.enable_grad():
        for step in range(1, steps + 1):
            batch = torch.from_numpy(rng.choice(rows, BATCH))
            gain = _gain([weights[0] * mask, *weights[1:]], inputs[batch], targets[:, batch])
            adam.step(gain.mean(1).sum(), RATE * min(1.0, 2.1 - 2 * step / steps))
            if step % CHECK_EVERY and step < steps:
                continue
            with torch.no_grad():
                gain = _gain(weights, *check)
                # Less one standard error, so that luck on few rows does not count as a gain.
                score = gain.mean(1) - gain.std(1) / gain.shape[1] ** 0.5
                better = score > record
                record[better] = score[better]
                for kept, weight in zip(best, weights, strict=True):
                    kept[better] = weight[better]
            stale = 0 if better.any() else stale + 1
            if stale == PATIENCE:
                break
    return [
        Conditioner([best[0][i : i + 1, :count], *(w[i : i + 1] for w in best[1:])])
        if record[i] > 0
        else None
        for i, count in enumerate(seen)
    ]


def _initial_weights(mask: Tensor, rng: np.random.Generator) -> list[Tensor]:
    """Drawn from the caller's generator, never torch's global one. The last layer is zero."""
    columns, outputs = len(mask), 3 * BINS - 1
    visible = mask.numpy()
    weights = [
        rng.standard_normal((*visible.shape[:2], HIDDEN))
        * (visible / np.sqrt(visible.sum(1, keepdims=True))),
        rng.standard_normal((columns, HIDDEN, HIDDEN)) / HIDDEN**0.5,
        np.zeros((columns, 1, HIDDEN)),
        np.zeros((columns, HIDDEN, outputs)),
        np.zeros((columns, 1, outputs)),
    ]
    return [torch.tensor(w, dtype=torch.float32, requires_grad=True) for w in weights]


class _Adam:
    """Kingma and Ba (2015). `torch.optim` would stall the first update by loading a compiler."""

    def __init__(self, weights: list[Tensor]) -> None:
        self._weights, self._count = weights, 0
        self._moments = [(torch.zeros_like(w), torch.zeros_like(w)) for w in weights]

    def step(self, objective: Tensor, rate: float) -> None:
        gradients = torch.autograd.grad(objective, self._weights)
        self._count += 1
        rate *= (1 - 0.99**self._count) ** 0.5 / (1 - 0.9**self._count)
        with torch.no_grad():
            for w, g, (mean, square) in zip(self._weights, gradients, self._moments, strict=True):
                mean.lerp_(g, 0.1)
                square.lerp_(g * g, 0.01)
                w.addcdiv_(mean, square.sqrt() + 1e-8, value=rate)
