"""The energy of many factors at many rows of values.

A mixture is split into its *parts*, so that parts of one kind share one call. Any other factor is
one part. Each has *rows* of errors, and each row has one *entry* of slope for each of its values.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.factors.base import parts
from nfisam_ros.core.factors.kernels import OUTLIERS
from nfisam_ros.core.factors.noise import range_noise
from nfisam_ros.core.factors.radio_distance import RadioDistance
from nfisam_ros.core.factors.sensed import Sensed
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Variable

# A part's noise is one of these two, or else a range's, given as its share of outliers.
GAUSSIAN, CUSTOM = -1.0, -2.0


class TermIndex(NamedTuple):
    """Where each factor's parts, each part's rows and each row's entries are."""

    first_member: Indices
    members: Indices
    first_row: Indices
    first_entry: Indices
    columns: Indices  # Of each entry, in a row of values.
    offsets: Array  # Each part's log weight and log normaliser.


class Heat(NamedTuple):
    """The tempering of the factors: errors times `scales`, and energies times `powers`."""

    scales: Array  # For each row.
    powers: Array  # For each factor.
    noises: Array  # For each part.
    counts: Array  # For each part: the power of a range's density.


class Errors(NamedTuple):
    """At n rows of values. The custom energies and their parabolas are empty if there are none."""

    errors: Array  # (n, rows)
    slopes: Array  # (n, entries), or empty
    energies: Array  # (n, parts)
    parabolas: Array  # (n, 2, rows): weights and centres


class Sums(NamedTuple):
    """The energy of each of n rows of values, and its parts."""

    energies: Array  # (n,)
    pulls: Array  # (n, rows): its slope by each error
    weights: Array  # (n, rows): its curvature there, for least squares
    shares: Array  # (n, parts): the probability of each part within its factor


class _Kind(NamedTuple):
    example: Factor
    parameters: Array
    columns: Indices
    mixture_parts: slice
    rows: slice
    entries: slice


class Terms:
    """Some factors, whose variables have the given columns in a row of values."""

    def __init__(self, factors: Sequence[Factor], places: Mapping[Variable, Indices]) -> None:
        self.factors = factors
        uses = [(a, n, w) for n, factor in enumerate(factors) for w, a in parts(factor) if w > 0]
        kinds: dict[Hashable, list[int]] = {}
        for i, (part, _, _) in enumerate(uses):
            kinds.setdefault(part.batch_key(), []).append(i)
        groups = [[uses[i][0] for i in own] for own in kinds.values()]
        order = np.concatenate(list(kinds.values()))
        self.mixture_parts = [part for group in groups for part in group]
        self.owners = np.array([uses[i][1] for i in order], np.int64)  # The factor of each part.
        weights = [uses[i][2] for i in order]
        self._kinds: list[_Kind] = []
        for group in groups:
            self._kinds.append(_kind(group, places, self._kinds[-1] if self._kinds else None))
        offsets = np.log(weights) + [part.log_normalizer for part in self.mixture_parts]
        self.table = self._table(np.argsort(order), offsets)
        self.row_parts = np.repeat(
            np.arange(len(self.mixture_parts)), np.diff(self.table.first_row)
        )
        self.noises = np.concatenate(
            [_noises(g, k) for g, k in zip(groups, self._kinds, strict=True)]
        )
        self.custom = np.bincount(self.owners, self.noises == CUSTOM) > 0  # For each factor.
        self.variances = np.ones(len(self.row_parts))  # Of each row's noise.
        self.counts = np.array([part.share for part in self.mixture_parts])

    @property
    def has_mixtures(self) -> bool:
        """Whether any factor has several parts."""
        return len(self.mixture_parts) > len(self.factors)

    def inflated_like(self, other: "Terms") -> "Terms":
        """Take the variances and the counts from terms that hold all of these factors."""
        first = dict(zip(other.mixture_parts, other.table.first_row.tolist(), strict=False))
        offsets = np.array([first[part] for part in self.mixture_parts]) - self.table.first_row[:-1]
        self.variances = other.variances[np.arange(len(self.row_parts)) + offsets[self.row_parts]]
        counts = dict(zip(other.mixture_parts, other.counts.tolist(), strict=True))
        self.counts = np.array([counts[part] for part in self.mixture_parts])
        return self

    def stand_for(self, others: Mapping[Factor, float]) -> None:
        """Let each factor count for so many of its like, though never for more than one whole."""
        times = np.array([others.get(factor, 1.0) for factor in self.factors])
        self.counts = np.minimum(self.counts * times[self.owners], 1.0)

    def by_factor(self, per_part: Array) -> list[Array]:
        """One number for each part, as an array for each factor over its parts."""
        found: list[Array] = []
        for factor, own in zip(self.factors, self.members(), strict=True):
            found.append(np.zeros(len(parts(factor))))
            found[-1][[weight > 0 for weight, _ in parts(factor)]] = per_part[own]
        return found

    def members(self) -> list[Indices]:
        """Each factor's parts, in the order of its `components`."""
        return np.split(self.table.members, self.table.first_member[1:-1])

    def heat(self, added_sigma: Array | float = 0.0, powers: ArrayLike = 1.0) -> Heat:
        """With this much more variance in each row. A custom energy cannot be widened."""
        fixed = self.custom[self.owners[self.row_parts]]
        scales = np.where(fixed, 1.0, (self.variances + added_sigma) ** -0.5)
        powers = np.ones(len(self.factors)) * np.array(powers, float)
        return Heat(scales, powers, self.noises, self.counts)

    def errors(self, values: Array, *, slopes: bool) -> Errors:
        """Each kind's errors, by its kernel if it has one."""
        n, rows, custom = len(values), len(self.row_parts), self.custom.any()
        found = Errors(
            np.empty((n, rows)),
            np.empty((n, len(self.table.columns) if slopes else 0)),
            np.zeros((n, len(self.mixture_parts) if custom else 0)),
            np.zeros((n, 2, rows if custom and slopes else 0)),
        )
        for kind in self._kinds:
            if compiled := type(kind.example).kernel:
                at = found.errors, kind.rows.start, found.slopes, kind.entries.start
                compiled(kind.parameters, kind.columns, values, *at)
            else:
                _plain_errors(kind, values, found)
            if self.noises[kind.mixture_parts.start] == CUSTOM:
                _custom_energies(kind, found)
        return found

    def sums(self, errors: Errors, heat: Heat, choices: Indices | None = None) -> Sums:
        """`choices` are (n, factors) parts. With them each mixture is that one part alone."""
        chosen = np.empty((0, 0), np.int64) if choices is None else choices
        return Sums(*_sums(self.table, heat, errors, chosen))

    def _table(self, members: Indices, offsets: Array) -> TermIndex:
        counts, widths, columns = [], [], []
        for kind in self._kinds:
            mixture_parts, width = kind.columns.shape
            rows = (kind.rows.stop - kind.rows.start) // mixture_parts
            counts.append(np.full(mixture_parts, rows))
            widths.append(np.full(mixture_parts * rows, width))
            columns.append(np.repeat(kind.columns, rows, 0).ravel())
        return TermIndex(
            _starts(np.bincount(self.owners)),
            members,
            _starts(np.concatenate(counts)),
            _starts(np.concatenate(widths)),
            np.concatenate(columns),
            offsets,
        )


def noise_of(part: Factor) -> float:
    """Which of the compiled energies is this factor's own, if any."""
    energy = type(part).energy
    if energy is Factor.energy:
        return GAUSSIAN
    if isinstance(part, RadioDistance | Sensed):
        return part.outliers
    plain = energy is AmbiguousRange.energy and isinstance(part, AmbiguousRange)
    return part.outliers if plain and part.row_count() == 1 else CUSTOM  # type: ignore[attr-defined]


def is_heavy_tailed(part: Factor) -> bool:
    """Whether it is a range that may be an outlier, as a real radio's are."""
    return noise_of(part) > 0


def _noises(mixture_parts: list[Factor], kind: _Kind) -> Array:
    """`noise_of` each, which within a kind differs only in the share of outliers."""
    noise = noise_of(mixture_parts[0])
    return np.full(len(mixture_parts), noise) if noise < 0 else kind.parameters[:, OUTLIERS]


def _starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _kind(
    mixture_parts: list[Factor], places: Mapping[Variable, Indices], before: _Kind | None
) -> _Kind:
    example, count = mixture_parts[0], len(mixture_parts)
    columns = np.concatenate([places[v] for part in mixture_parts for v in part.variables])
    columns = columns.reshape(count, -1)
    parameters = np.array([part.parameters for part in mixture_parts], float)
    rows = example.row_count()
    part, row, entry = (part.stop for part in before[3:]) if before else (0, 0, 0)
    return _Kind(
        example,
        parameters,
        columns,
        slice(part, part + count),
        slice(row, row + count * rows),
        slice(entry, entry + columns.size * rows),
    )


def _plain_errors(kind: _Kind, values: Array, found: Errors) -> None:
    n = len(values)
    joined = values[:, kind.columns].reshape(-1, kind.columns.shape[1])
    parameters = np.tile(kind.parameters, (n, 1))
    if found.slopes.shape[1]:
        errors, slopes = kind.example.linearize(parameters, joined)
        found.slopes[:, kind.entries] = slopes.reshape(n, -1)
    else:
        errors = kind.example.errors(parameters, joined)
    found.errors[:, kind.rows] = errors.reshape(n, -1)


def _custom_energies(kind: _Kind, found: Errors) -> None:
    n = len(found.errors)
    parameters = np.tile(kind.parameters, (n, 1))
    errors = found.errors[:, kind.rows].reshape(len(parameters), -1)
    found.energies[:, kind.mixture_parts] = kind.example.energy(parameters, errors).reshape(n, -1)
    if found.parabolas.shape[2]:
        for i, part in enumerate(kind.example.least_squares(parameters, errors)):
            found.parabolas[:, i, kind.rows] = part.reshape(n, -1)


@kernel
def _sums(
    table: TermIndex, heat: Heat, found: Errors, choices: Indices
) -> tuple[Array, Array, Array, Array]:
    errors, first_row, scales = found.errors, table.first_row, heat.scales
    n, offsets, curved = len(errors), table.offsets.copy(), found.parabolas.shape[2] > 0
    pulls, weights = np.zeros(errors.shape), np.zeros(errors.shape)
    energies, shares = np.zeros(n), np.zeros((n, len(offsets)))
    for f in range(len(heat.powers)):
        first, end, power = table.first_member[f], table.first_member[f + 1], heat.powers[f]
        for m in range(first, end if power else first):
            a = table.members[m]
            noise, count = heat.noises[a], heat.counts[a]
            for r in range(first_row[a], first_row[a + 1]):
                scale = scales[r]
                offsets[a] += count * math.log(scale)
                for s in range(n):
                    error, energy, weight = errors[s, r] * scale, 0.0, 1.0
                    if noise == GAUSSIAN:
                        energy = error * error / 2
                    elif noise != CUSTOM:
                        energy, weight = range_noise(error, noise)
                        energy, weight = count * energy, count * weight
                    elif curved:
                        weight, error = found.parabolas[s, 0, r], error - found.parabolas[s, 1, r]
                    shares[s, a] += energy
                    pulls[s, r] = power * weight * error * scale
                    weights[s, r] = power * weight * scale * scale
            for s in range(n):
                energy = (
                    shares[s, a] - offsets[a] + (found.energies[s, a] if noise == CUSTOM else 0)
                )
                ruled_out = math.isnan(energy) or (len(choices) > 0 and choices[s, f] != a)
                shares[s, a] = np.inf if ruled_out else energy
        if power and end > first + 1:
            _mix(table, first, end, shares, pulls, weights, energies, power)
        elif power:
            a = table.members[first]
            for s in range(n):
                energies[s] += power * shares[s, a]
                shares[s, a] = 1.0
    return energies, pulls, weights, shares


@kernel
def _mix(
    table: TermIndex,
    first: int,
    end: int,
    shares: Array,
    pulls: Array,
    weights: Array,
    energies: Array,
    power: float,
) -> None:
    """Turn the energies of a mixture's parts, which stand in `shares`, into their shares."""
    for s in range(len(shares)):
        least, total = np.inf, 0.0
        for m in range(first, end):
            least = min(least, shares[s, table.members[m]])
        for m in range(first, end):
            above = shares[s, table.members[m]] - least
            shares[s, table.members[m]] = math.exp(-above) if above < 100 else 0.0
            total += shares[s, table.members[m]]
        energies[s] += power * (least - math.log(total))
        for m in range(first, end):
            a = table.members[m]
            shares[s, a] = share = shares[s, a] / total if total else 0.0
            for r in range(table.first_row[a], table.first_row[a + 1]):
                pulls[s, r] *= share
                weights[s, r] *= share
