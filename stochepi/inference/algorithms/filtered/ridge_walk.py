"""The points of a noisy profile: one unknown held at some values, and the others as high as they will go.

The first points lie along the straight ridge of the response surface. A real ridge may bend away from that,
which would make the interval too narrow. So each side's first point beyond the interval is put to a long
climb of iterated filtering. If that gains, the side is laid again along the bend, and followed further out.

Points are placed by a coordinate u, which counts standard errors near the top, and takes long strides beyond.
"""

import math

import numpy as np

from stochepi.inference.algorithms.filtered.iterated_filtering import climbed
from stochepi.inference.algorithms.filtered.response_surface import Summit
from stochepi.inference.algorithms.profiles import ridge_and_other_axes
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FREE_LIMIT

_FIRST_POINTS, _STRIDE, _MOST_ROUNDS = 13, 0.8, 60
# On the free scale. A profile has no end if it has not fallen within a factor of 1,000, or if others make up
# for a factor of 12, beyond which a model with ever more events would take long.
_REACH, _LEVEL_REACH = 7.0, 2.5
_SHORT_CLIMB = np.geomspace(2.0, 0.5, 5)  # steps, in standard errors
_CHEAP = 200_000  # particles times rows, up to which a long climb is made several times, and longer


class RidgeWalk:
    """`places`, `heights` and `points` are in order of the unknown. `noise` is the sd of one filter."""

    def __init__(self, surface: Surface, summit: Summit, position: int, noise: float) -> None:
        self._surface, self._position, self._noise = surface, position, noise
        self._origin, self.sd = (
            float(summit.point[position]),
            math.sqrt(summit.covariance[position, position]),
        )
        ridge, self._other_axes = ridge_and_other_axes(summit.covariance, position)
        known = np.array([self._origin, surface.unknowns.free_start[position]])
        ends = np.clip([known.min() - _REACH, known.max() + _REACH], -FREE_LIMIT, FREE_LIMIT)
        self._limits = self._place_of(ends)
        self._anchors: dict[int, float] = {}  # by side: the farthest place at which a bend was found
        self._tested: set[float] = set()
        self.places = np.unique(
            np.clip(np.linspace(-1, 1, _FIRST_POINTS) * (2.8 + min(noise, 2) / 2), *self._limits)
        )
        self.points = summit.point + np.outer(self.free(self.places) - self._origin, ridge)
        self.heights = self._measured(self.points)
        if np.isneginf(self.heights).all():
            raise surface.too_noisy()
        self._walk()

    def free(self, places: np.ndarray) -> np.ndarray:
        return self._origin + 4 * self.sd * np.sinh(places / 4)

    def pass_through(self, sign: int, point: np.ndarray) -> None:
        """Takes in a high point that lies beyond one side, and goes on from it."""
        self._anchor(sign, point, float(self._measured(point[None])[0]))
        self._walk()

    @property
    def is_usable(self) -> np.ndarray:
        """A cliff would pull a smooth curve out of shape, as would a dip where a climb failed."""
        inner, outer = (np.maximum.accumulate(self.heights[::sign])[::sign] for sign in (1, -1))
        is_dip = self.heights < np.minimum(inner, outer) - 1 - 3 * self._noise
        return (self.heights > self.heights.max() - 6 - 5 * self._noise) & ~is_dip

    def _place_of(self, free: np.ndarray) -> np.ndarray:
        return 4 * np.arcsinh((free - self._origin) / (4 * self.sd))

    def _walk(self) -> None:
        for _ in range(_MOST_ROUNDS):
            if not sum(self._improved(sign) for sign in (-1, 1)):
                break

    def _improved(self, sign: int) -> bool:
        wanted = np.clip(self._gaps(sign), *self._limits)
        if len(wanted := wanted[np.abs(np.subtract.outer(wanted, self.places)).min(axis=1) > 1e-6]):
            points = self._guesses(wanted)
            if self._other_axes.size:
                points = self._higher(points, self._climbed(points, _SHORT_CLIMB))
            self._insert(wanted, points, self._measured(points))  # afresh, since the choice leans high
            return True
        return bool(self._other_axes.size) and self._found_bend(sign)

    def _side(self, sign: int, fall: float) -> tuple[np.ndarray, int]:
        """The positions from the top outwards, and how many there are up to the last within some fall."""
        top = int(self.heights.argmax())
        side = np.arange(top, len(self.places) if sign > 0 else -1, sign)
        return side, int(np.flatnonzero(self.heights[side] >= self.heights[top] - fall)[-1]) + 1

    def _gaps(self, sign: int) -> np.ndarray:
        """Where one side needs more points: between its own, further out, or where it falls steeply."""
        side, inside = self._side(sign, 2.8 + 2 * self._noise)
        places = self.places[side[: inside + 1]]
        if (is_wide := np.abs(np.diff(places)) > 1.05 * _STRIDE).any():
            return (places[1:] + places[:-1])[is_wide] / 2
        if inside == len(side):
            return places[-1:] + sign * _STRIDE * (not self._is_made_up_for(side))
        falls = (self.heights[side[0]] - self.heights[side])[self.is_usable[side]]
        is_seen = (falls > 0.5).sum() >= 3 and falls.max() > 2.3 + self._noise
        if is_seen or abs(places[-1] - places[-2]) < 0.01 * max(abs(places[-1] - places[0]), 0.1):
            return np.zeros(0)
        return np.linspace(places[-2], places[-1], 4)[1:-1]

    def _is_made_up_for(self, side: np.ndarray) -> bool:
        """Whether the last stretch is level, because others moved with this unknown, and one has no bound."""
        moves = np.abs(self.points[side] - self.points[side[-1]])
        if not len(far := np.flatnonzero(moves[:, self._position] >= _LEVEL_REACH)):
            return False
        is_level = self.heights[side[-1]] > self.heights[side[far[-1]]] - 0.3 - self._noise
        has_moved, change = moves[far[-1]] > 1, self.points[side[-1]] - self.points[side[far[-1]]]
        is_endless = (change > 0) & [item.high == math.inf for item in self._surface.unknowns.items]
        return bool(is_level and has_moved.sum() > 1 and (has_moved & is_endless).any())

    def _found_bend(self, sign: int) -> bool:
        side, inside = self._side(sign, 2.3 + self._noise)
        if inside == len(side) or self.places[side[inside]] in self._tested:
            return False
        self._tested.add(self.places[target := side[inside]])
        owner = self._surface.likelihood
        is_cheap = owner.particles * len(owner.problem.plan.times) <= _CHEAP
        sizes = np.repeat(np.geomspace(5.0, 0.5, 10), 2 if is_cheap else 1)
        ends = self._climbed(self.points[[target] * (3 if is_cheap else 1)], sizes, scatter=is_cheap)
        heights, margin = self._measured(ends), 0.15 + self._noise * (0.4 if is_cheap else 1.0)
        if not heights.max() > self.heights[target] + margin:
            return False
        pair = np.array([ends[heights.argmax()], self.points[target]])
        height, before = self._measured(pair, 4 if is_cheap else 1)  # lest that was luck
        if height > before + margin:
            self._anchor(sign, pair[0], height)
        return height > before + margin

    def _anchor(self, sign: int, point: np.ndarray, height: float) -> None:
        """Drops the lower points that were laid without knowing of this one."""
        place = float(self._place_of(point[self._position]))
        since = min(sign * self._anchors.get(sign, self.places[self.heights.argmax()]), sign * place - 1e-6)
        kept = (sign * self.places <= since) | (self.heights > max(height, self.heights.max() - 0.5))
        kept &= np.abs(self.places - place) > 1e-6
        self.places, self.heights, self.points = self.places[kept], self.heights[kept], self.points[kept]
        self._insert(np.array([place]), point[None], np.array([height]))
        self._anchors[sign] = place
        self._tested = {tested for tested in self._tested if abs(tested - place) > 1e-6}

    def _insert(self, places: np.ndarray, points: np.ndarray, heights: np.ndarray) -> None:
        order = np.argsort(places := np.append(self.places, places))
        self.places, self.heights = places[order], np.append(self.heights, heights)[order]
        self.points = np.vstack([self.points, points])[order]

    def _guesses(self, places: np.ndarray) -> np.ndarray:
        """On the line through the two neighbours, or else straight across from the nearest."""
        right = np.clip(np.searchsorted(self.places, places), 1, len(self.places) - 1)
        first, second, free = self.points[right - 1], self.points[right], self.free(places)
        shares = (free - first[:, self._position]) / (second - first)[:, self._position]
        along = np.clip(first + shares[:, None] * (second - first), -FREE_LIMIT, FREE_LIMIT)
        across = np.where(shares[:, None] < 0.5, first, second)
        along[:, self._position] = across[:, self._position] = free
        return self._higher(along, across) if self._other_axes.size else along

    def _climbed(self, points: np.ndarray, sizes: np.ndarray, *, scatter: bool = False) -> np.ndarray:
        """A swarm's mean needs fewer particles than a height does. With `scatter`, all but the first set
        out from elsewhere, and steps go every way, since a bent ridge no longer lies along the axes."""
        owner = self._surface.likelihood
        particles, owner.particles = owner.particles, min(owner.particles, max(owner.particles // 2, 1000))
        axes = self._other_axes / np.maximum(2 * np.linalg.norm(self._other_axes, axis=0), 1)  # if level
        if scatter:
            others = np.delete(np.eye(len(axes)), self._position, axis=1)
            points[1:] += self._surface.random.normal(0, 0.7, (len(points) - 1, others.shape[1])) @ others.T
            axes = np.hstack([axes, others * np.linalg.norm(axes, axis=0).min()])
        ends = climbed(self._surface, points, axes, sizes, averaged=3)
        owner.particles, ends[:, self._position] = particles, points[:, self._position]
        return ends

    def _higher(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        own, other = self._surface.log_likelihoods(np.vstack([points, others])).reshape(2, -1, 1)
        return np.where(other > own, others, points)

    def _measured(self, points: np.ndarray, care: int = 1) -> np.ndarray:
        repeats = care * (2 if self._other_axes.size else 4)
        heights = self._surface.log_likelihoods(np.repeat(points, repeats, axis=0)).reshape(-1, repeats)
        return np.logaddexp.reduce(heights, axis=1) - math.log(repeats)
