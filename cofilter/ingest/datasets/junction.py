"""Simulated town traffic: four approaches, each with a bend, meet at a signalled junction.

Drivers slow for curves, queue at red, and go left, right or straight on. Crossing streams do not
yield to each other. The table names no leaders.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cofilter.ingest.tracks import ngsim

_STEP_S, _SPACING_M, _HALF_LANE_M = 0.1, 0.25, 1.75
_BEND_M, _BEND_RADIUS_M, _APPROACH_M, _EXIT_M, _BOX_M = 50.0, 40.0, 70.0, 70.0, 10.0
_STOP_LINE_M = _BEND_M + _APPROACH_M
_CYCLE_S, _GREEN_S, _ARRIVALS_PER_S = 50.0, 21.0, 0.11
_SIDEWAYS_M_S2, _BRAKING_M_S2, _LENGTH_M = 2.5, 1.5, 6.5


class _Route(NamedTuple):
    along: np.ndarray
    places: np.ndarray  # As complex numbers, so that a product turns them.
    limit: np.ndarray  # The speed from which every curve ahead can be taken.


def simulated_junction(seconds: float = 300, seed: int = 0) -> pa.Table:
    """Tracks in metres at 10 Hz. The site is "simulated"."""
    rng, routes = np.random.default_rng(seed), [_route(turn) for turn in (-1, 0, 1)]
    steps, tables = round(seconds / _STEP_S), list[pa.Table]()
    for arm in range(4):
        ahead, start = np.full(steps + 1, np.inf), 0
        while (
            start := start + 25 + round(rng.exponential(1 / _ARRIVALS_PER_S) / _STEP_S)
        ) < steps - 2:
            if ahead[start] < 30:  # The queue reaches the entrance.
                continue
            route = routes[rng.integers(3)]
            driven = _driven(route, ahead[start:], start, arm, rng)
            ahead[start:] = np.inf
            ahead[start : start + len(driven)] = np.where(
                driven < _STOP_LINE_M + _BOX_M, driven, np.inf
            )
            places = 1j**arm * (np.interp(driven, route.along, route.places) + rng.normal(0, 0.2))
            columns = {"vehicle_id": np.full(len(driven), len(tables) + 1)}
            columns["time_s"] = ((start + np.arange(len(driven))) * _STEP_S).round(1)
            columns |= {"x_m": places.real.round(3), "y_m": places.imag.round(3)}
            tables.append(pa.table(columns | {"site": pa.repeat(ngsim.SIMULATED, len(driven))}))
    return pa.concat_tables(tables)


def _route(turn: int) -> _Route:
    """From the south. A turn of 1 is to the left."""
    radius = _BOX_M + turn * _HALF_LANE_M
    lengths = np.array([_BEND_M, _APPROACH_M, np.pi / 2 * radius, _EXIT_M])
    curvature = np.repeat(
        [1 / _BEND_RADIUS_M, 0, turn / radius, 0], (lengths / _SPACING_M).astype(int)
    )
    angles, line = np.cumsum(curvature) * _SPACING_M, round(_STOP_LINE_M / _SPACING_M) - 1
    places = np.cumsum(1j * np.exp(1j * (angles - angles[line]))) * _SPACING_M
    along = np.arange(len(places)) * _SPACING_M
    reach = _SIDEWAYS_M_S2 / np.maximum(np.abs(curvature), 1e-3) + 2 * _BRAKING_M_S2 * along
    limit = np.sqrt(np.minimum.accumulate(reach[::-1])[::-1] - 2 * _BRAKING_M_S2 * along)
    return _Route(along, places - places[line] + _HALF_LANE_M - 1j * _BOX_M, limit)


def _driven(
    route: _Route, ahead: np.ndarray, start: int, arm: int, rng: np.random.Generator
) -> np.ndarray:
    """The distance at each step, of an Intelligent Driver behind the car that came before."""
    wish, headway_s, vigour = rng.uniform((10, 0.9, 1.2), (14, 1.6, 2.0))
    distances, speed, foot = [0.0], 8.0, 0.0
    while distances[-1] < route.along[-1] - 2 and len(distances) < len(ahead) - 1:
        step, at = len(distances) - 1, distances[-1]
        gap, other = ahead[step] - at - _LENGTH_M, 0.0
        if np.isfinite(ahead[step + 1]):
            other = (ahead[step + 1] - ahead[step]) / _STEP_S
        is_red = ((start + step) * _STEP_S + arm * _CYCLE_S / 2) % _CYCLE_S > _GREEN_S
        if is_red and speed**2 / 8 < _STOP_LINE_M - at < gap:
            gap, other = _STOP_LINE_M - at, 0.0
        wanted = 1 + max(0, speed * headway_s + speed * (speed - other) / (2 * np.sqrt(2 * vigour)))
        free = 1 - (speed / min(wish, route.limit[int(at / _SPACING_M)])) ** 4
        foot += -0.1 * foot + 0.1 * rng.standard_normal()
        push = vigour * (free - (wanted / max(gap, 0.1)) ** 2) + foot * min(1, speed)
        speed = max(0.0, speed + max(-6, push) * _STEP_S)
        distances.append(at + speed * _STEP_S)
    return np.array(distances)
