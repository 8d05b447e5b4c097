"""The paper's regression with one set of weights for all vehicles, learned in the order of road
time.

A track of one minute is too short for the paper's algorithm to learn its weights from. For all
vehicles to share them, samples are taken less the newest local one, and each axis by itself.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from cofilter.catalog import Method, Variant
from cofilter.evaluation.engines.base import Engine, Made
from cofilter.evaluation.engines.block_sums import total_sums, write_sums
from cofilter.evaluation.engines.paper import least_delay, without_gaps
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.thinning import thinning
from cofilter.predictors.clock import BlockClock, before_each_block
from cofilter.predictors.filtering.spans import end_of_block
from cofilter.support.compiled import Floats, Ints, allocating_kernel, inlined
from cofilter.support.storage import read_arrays, write_arrays

# This is the paper's p. A longer window gains nothing on 10 Hz traffic.
_LAGS, _CLOCK = 10, BlockClock()

LOCAL = Method(
    "local-pooled",
    "pooled",
    "cofilter-pooled with the local sensor alone",
    "#F0B080",
    looks_ahead=False,
    headline=False,
)
POOLED = Method(
    "cofilter-pooled",
    "pooled",
    "the paper's least squares, with one regression for all vehicles",
    "#5C3300",
    ("external",),
    LOCAL,
    looks_ahead=False,
    rank=29,
)


class _Samples(NamedTuple):
    local: Floats  # (rows, 2)
    sent: Floats  # (rows, sensors, 2): what arrives at each row
    is_position: Floats  # (sensors,)
    steps: Ints  # (rows,)
    lags: tuple[int, int]  # how many local samples are used, and how many of each external sensor


class Pooled(Engine):
    """A baseline's regressors are the first of its variant's, so the two share their sums."""

    methods = (LOCAL, POOLED)
    carries_training = True

    @property
    def rounds(self) -> int:
        return 1

    def jobs(self, round: int) -> list[Variant]:
        return list(dict.fromkeys(map(_widest, self.variants)))

    def learn(self, round: int, scene: Scene) -> None:
        keys = scene.blocks(_CLOCK).keys
        is_training = thinning(self.plan.store, self.plan.recordings_in_turn).is_training
        training = scene.only(np.flatnonzero(is_training[scene.tracks.index]))
        for job in self.jobs(round):
            sums = np.zeros((len(keys), 2, *[1 + self._window(job)[1]] * 2))
            for chunk in training.chunks if len(training.tracks) else ():
                own = chunk.blocks(_CLOCK)
                block_of = np.searchsorted(keys, own.keys)[own.of_row]
                _add_rows(self._inputs(job, chunk), block_of, sums)
            file = self.plan.file("sums", f"{job.name}.{scene.partition}")
            write_sums(file, {"keys": keys, "sums": sums})

    def fit(self, round: int, job: Variant) -> None:
        plan = self.plan
        merged = total_sums([plan.file("sums", f"{job.name}.{p}") for p in plan.store.partitions])
        keys, sums = merged["keys"], merged["sums"] * (not plan.experiment.frozen)
        trained = plan.training and plan.training.file("totals", job.name)
        prior = read_arrays(trained)[0]["sums"] if trained else 0.0
        write_arrays(plan.file("totals", job.name), {"sums": prior + merged["sums"].sum(axis=0)})
        before = before_each_block(keys, sums, prior)
        if plan.store.road == "any":  # Neither axis of the map is special.
            before = before.sum(axis=1, keepdims=True).repeat(2, axis=1)
        (own_lags, _), width = self._window(job)
        for variant in (v for v in self.variants if _widest(v) == job):
            n = width if variant.method.hears else own_lags - 1
            # The penalty pulls toward a straight line, so that the first forecasts are sensible.
            line, ridge = np.pad(_line(own_lags), (0, n + 1 - own_lags)), plan.experiment.ridge
            system = before[..., 1 : 1 + n, 1 : 1 + n] + ridge * np.eye(n)
            weights = np.linalg.solve(system, (before[..., 1 : 1 + n, 0] + ridge * line)[..., None])
            write_arrays(
                plan.file("fitted", variant.name), {"keys": keys, "weights": weights[..., 0]}
            )

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        fitted = {v: read_arrays(self.plan.file("fitted", v.name))[0] for v in self.variants}
        for chunk in scene.chunks:
            blocks = chunk.blocks(_CLOCK)
            inputs = {job: self._inputs(job, chunk) for job in self.jobs(0)}
            for variant, own in fitted.items():
                weights = own["weights"][np.searchsorted(own["keys"], blocks.keys)]
                positions = _forecasts(inputs[_widest(variant)], blocks.of_row, weights)
                yield self.made(chunk, variant, positions=positions)

    def _window(self, job: Variant) -> tuple[tuple[int, int], int]:
        """How many local samples and of each external sensor's it uses, and the regressors."""
        links, most = self.plan.links(job), self.plan.experiment.warmup + 1
        own_lags = min(_LAGS + least_delay(links), most)
        return (own_lags, min(_LAGS, most)), own_lags - 1 + len(links.channels) * min(_LAGS, most)

    def _inputs(self, job: Variant, scene: Scene) -> _Samples:
        links, local = self.plan.links(job), scene.measured.local
        sent = without_gaps(scene.measured, links)
        is_position = np.array([not one.is_velocity for one in links.channels], float)
        lags = self._window(job)[0]
        return _Samples(local, np.ascontiguousarray(sent), is_position, scene.steps, lags)


def _widest(variant: Variant) -> Variant:
    return Variant(POOLED.name, variant.delay, without=variant.without)


@cache
def _line(lags: int) -> Floats:
    """The weights that continue a least-squares line through the last samples."""
    ages = np.arange(min(lags, _LAGS))
    weights = np.array([1, -1]) @ np.linalg.pinv(np.c_[np.ones(len(ages)), ages])
    return np.pad(weights[1:], (0, lags - len(ages)))


@inlined
def _regressors(given: _Samples, row: int, axis: int, into: Floats) -> None:
    """As many as there is room for, of those that are known after this row."""
    local, sent, is_position, _, lags = given
    now, n = local[row, axis], lags[0] - 1
    for back in range(n):
        into[back] = local[np.uint64(row - 1 - back), axis] - now
    for sensor in range((len(into) - n) // lags[1]):
        for back in range(lags[1]):
            into[n + sensor * lags[1] + back] = (
                sent[np.uint64(row - back), sensor, axis] - is_position[sensor] * now
            )


@allocating_kernel
def _add_rows(given: _Samples, block_of: Ints, sums: Floats) -> None:
    """Add [target, regressors]' [target, regressors] in the block in which the target is seen."""
    local, steps, lags = given.local, given.steps, given.lags
    rows, first = np.empty((len(local), sums.shape[2])), 0
    while first < len(local):
        stop = end_of_block(block_of, first, len(local))
        for axis in range(2):
            count = 0
            for row in range(first, stop):
                if steps[row] >= lags[0]:
                    rows[count, 0] = local[row, axis] - local[row - 1, axis]
                    _regressors(given, row - 1, axis, rows[count, 1:])
                    count += 1
            if count:
                sums[block_of[first], axis] += np.dot(rows[:count].T, rows[:count])
        first = stop


@allocating_kernel
def _forecasts(given: _Samples, block_of: Ints, weights: Floats) -> Floats:
    local, steps, lags = given.local, given.steps, given.lags
    positions, values = np.full((1, 2, len(local)), np.nan), np.empty(weights.shape[2])
    for row, axis in np.ndindex(local.shape):
        if steps[row] >= lags[0] - 1:
            _regressors(given, row, axis, values)
            total = local[row, axis]
            for n in range(len(values)):
                total += values[n] * weights[block_of[row], axis, n]
            positions[0, axis, row] = total
    return positions
