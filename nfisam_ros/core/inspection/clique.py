"""A clique as a caller sees it."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.inspection.flows import ConditionalFlow, Given, LatentFlow, Samples
from nfisam_ros.core.inspection.values import check_count
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError


@dataclass(frozen=True, eq=False)
class CliqueView:
    """One clique of the Bayes tree at one moment. Later updates leave it as it is."""

    frontals: tuple[Variable, ...]
    separator: tuple[Variable, ...]
    parent: int | None  # Its index among the tree's cliques.
    retrained: bool  # By the last update.
    _flow: ConditionalFlow | LatentFlow | None = None

    def __repr__(self) -> str:
        shown = ("kind", "frontals", "separator", "parent", "retrained")
        return call_text("Clique", **{name: getattr(self, name) for name in shown})

    @property
    def kind(self) -> str:
        """Either "gaussian" or "flow"."""
        return "gaussian" if self._flow is None else "flow"

    @one_thread
    def sample(self, n: int = 1000, given: Given | None = None, *, seed: int = 0) -> Samples:
        """The flow's own draws: (n, dim) values by name, and (n, k) latents.

        In `paper` mode the separator is `given`. In `auto` mode it is drawn, through the latents.
        """
        check_count(n)
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"the seed is {seed}; use a whole number, 0 or more")
        return self._own_flow().sample(n, given, np.random.default_rng(seed))

    @one_thread
    def log_density(self, values: Given, latents: ArrayLike | None = None) -> Array:
        """log q(frontals | separator) in `paper` mode, and log q(frontals, latents) in `auto`."""
        return self._own_flow().log_density(values, latents)

    def _own_flow(self) -> ConditionalFlow | LatentFlow:
        if self._flow is None:
            raise InputError(
                f"the clique of {self.frontals[0]} is Gaussian and has no flow; "
                "use Solver.marginal on its variables"
            )
        return self._flow
