"""A triangular normalizing flow: column d's map depends only on the columns before it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Literal

import numpy as np

from nfisam_ros.core.flow.blocks import AffineBlock, SplineBlock, log_normal
from nfisam_ros.core.geometry import Array

if TYPE_CHECKING:
    from nfisam_ros.core.flow.network import Conditioner

Kind = Literal["circular", "spline", "affine"]
HELD_OUT = 0.2  # The share of the rows that judges the training, and takes no part in it.
MIN_TRAINING_SAMPLES = 50  # Distinct rows. With fewer, too few are held out to show a gain.


@dataclass
class _Stage:
    """A closed-form block, and the trained spline that follows it if training found one."""

    block: AffineBlock | SplineBlock
    columns: slice
    seen: int  # How many features the columns before it make.
    conditioner: "Conditioner | None" = None

    def forward(self, x: Array, features: Array) -> tuple[Array, Array]:
        z, log_density = self.block.forward(x, features)
        if self.conditioner is None:
            return z, log_density
        bent, log_slope = self.conditioner.apply(z, features)
        return bent, log_density + log_slope + log_normal(bent) - log_normal(z)

    def inverse(self, z: Array, features: Array) -> Array:
        if self.conditioner is not None:
            z = self.conditioner.apply(z, features, inverse=True)[0]
        return self.block.inverse(z, features)


class Flow:
    """The map T from samples to a standard Gaussian, increasing in each column (paper, eq. 2).

    A "circular" column is an angle and a "spline" column a real number, both of any shape. An
    "affine" column is Gaussian given those before it.
    """

    def __init__(self, stages: list[_Stage]) -> None:
        self._stages = stages
        self.dim: int = stages[-1].columns.stop

    @classmethod
    def fit(
        cls, samples: Array, kinds: Sequence[Kind], rng: np.random.Generator, *, steps: int
    ) -> "Flow":
        """Fit equally weighted (n, d) rows in closed form, then train for at most `steps` steps.

        With no steps, torch is not even imported.
        """
        if samples.shape[1:] != (len(kinds),) or not samples.size or not np.isfinite(samples).all():
            raise ValueError("a flow needs finite samples with one column for each kind")
        _, group, counts = np.unique(
            (samples * rng.standard_normal(len(kinds))).sum(1),
            return_inverse=True,
            return_counts=True,
        )
        repeats = float(counts[group].mean())
        stages: list[_Stage] = []
        features = np.ones((len(samples), 1))
        for kind, columns in _runs(kinds):
            x = samples[:, columns]
            block = (
                AffineBlock(x, features, repeats)
                if kind == "affine"
                else SplineBlock(x, features, repeats, circular=kind == "circular")
            )
            stages.append(_Stage(block, columns, features.shape[1]))
            features = np.hstack([features, block.features(x, features)])
        if steps > 0 and len(counts) >= MIN_TRAINING_SAMPLES:
            # The copies of a row stay on one side, or held-out rows would reward memorising.
            held_out = (rng.permutation(len(counts)) < HELD_OUT * len(counts))[group]
            _train(stages, samples, features, held_out, rng, steps)
        return cls(stages)

    def forward(self, x: Array) -> Array:
        """T(x), for rows of all columns or of some leading ones."""
        return np.hstack([stage.forward(*inputs)[0] for stage, *inputs in self._walk(x)])

    def log_density(self, x: Array, start: int = 0) -> Array:
        """The (n,) log density of x's columns from `start` on, given those before."""
        total = np.zeros(len(x))
        for stage, own, features in self._walk(x):
            skip = max(start - stage.columns.start, 0)
            if skip < own.shape[1]:
                total += stage.forward(own, features)[1][:, skip:].sum(1)
        return total

    def inverse(self, z: Array, given: Array | None = None) -> Array:
        """The rows that start with the columns `given` and that T maps to `z` after those."""
        known = 0 if given is None else given.shape[1]
        x = np.array(z, float) if given is None else np.hstack([given, z])
        for stage, own, features in self._walk(x):
            skip = max(known - stage.columns.start, 0)
            if skip < own.shape[1]:
                reference = own.copy()
                if skip:
                    reference[:, :skip] = stage.forward(own[:, :skip], features)[0]
                own[:, skip:] = stage.inverse(reference, features)[:, skip:]
        return x

    def sample(
        self, n: int, rng: np.random.Generator, given: Array | None = None, stop: int | None = None
    ) -> Array:
        """Draw n rows of the first `stop` columns. The (n, j) columns `given` come back first."""
        known = 0 if given is None else given.shape[1]
        width = (self.dim if stop is None else stop) - known
        return self.inverse(rng.standard_normal((n, width)), given)

    def _walk(self, x: Array) -> Iterator[tuple[_Stage, Array, Array]]:
        """Each stage with a view of its columns, which the caller may fill, and its features."""
        stages = [stage for stage in self._stages if stage.columns.start < x.shape[1]]
        features = np.ones((len(x), stages[-1].seen if stages else 1), order="F")
        for i, stage in enumerate(stages):
            own, seen = x[:, stage.columns], features[:, : stage.seen]
            yield stage, own, seen
            if i + 1 < len(stages):
                features[:, stage.seen : stages[i + 1].seen] = stage.block.features(own, seen)


def _runs(kinds: Sequence[Kind]) -> Iterator[tuple[Kind, slice]]:
    """Each spline column alone, and neighbouring affine columns together."""
    for kind, run in groupby(range(len(kinds)), kinds.__getitem__):
        columns = list(run)
        if kind == "affine":
            yield kind, slice(columns[0], columns[-1] + 1)
        else:
            yield from ((kind, slice(i, i + 1)) for i in columns)


def _train(
    stages: list[_Stage],
    samples: Array,
    features: Array,
    held_out: np.ndarray,
    rng: np.random.Generator,
    steps: int,
) -> None:
    splines = [stage for stage in stages if isinstance(stage.block, SplineBlock)]
    if not splines:
        return
    from nfisam_ros.core.flow.network import train  # torch takes seconds to load.

    z = np.hstack([s.forward(samples[:, s.columns], features[:, : s.seen])[0] for s in splines])
    seen = [stage.seen for stage in splines]
    conditioners = train(z, features[:, : seen[-1]], seen, held_out, rng, steps)
    for stage, conditioner in zip(splines, conditioners, strict=True):
        stage.conditioner = conditioner
