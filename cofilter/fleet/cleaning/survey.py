"""Vehicles survey an external sensor. Its fault is the same for all, and their own errors are not.

With positions as complex numbers, the sensor reads

    external = position + offset + (scaling - i turning) (position - centre)

A survey holds the newest windows of the regression of the sensors' disagreement. It fits them
whenever their number has grown, and starts afresh when the vehicles in view contradict the fit.
"""

from dataclasses import dataclass
from itertools import product
from typing import Annotated

import numpy as np

from cofilter.fleet.cleaning.regression import (
    APART,
    FEWEST_WINDOWS,
    LAG,
    OFFSETS,
    fit_disagreement,
    summed,
)
from cofilter.support.compiled import Floats, Ints, Record, Records

COLUMNS = OFFSETS + 4
_PLACE = OFFSETS + 2  # The scale's column holds the window's position.
# Before any data, each term is about this large: lag, arm, offset, scaling and turning.
_USUAL = np.array([1.0, 2.0, 1.0, 10.0, 10.0, 0.05, 0.05])
# A case frees the lag or not, and then nothing, the arm, the offset, or that and the frame.
_KINDS = np.array([[0] * 6, [1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1]])
_CASES = np.array([[lag, *kind] for lag, kind in product((0, 1), _KINDS)])
_PRICE = 4.0  # the log evidence that each freed fault must earn
_BEYOND_CHANCE = 20.0  # a chi-square that four terms pass once in 2,000 times
FEWEST_VEHICLES = 3  # With these, the median one is taken to be sound.
_STRAY_MEDIANS = 4.0  # A residual beyond this many median ones is one vehicle's own fault.
_COMMON_SHARE = 0.5  # Neighbours' receivers may have this share of their error in common.
_LEAST_M = 0.1  # No scatter counts as less, so that no smaller fault is looked for.
_MOST_WINDOWS = 4000  # These are over two hours of one vehicle's driving.
_OLD_ENOUGH = 3  # times the recent windows. A younger fit is too rough to be contradicted.
_GROWTH = 1.15  # Fewer new windows than this would hardly move the fit.
_MOMENTS_AHEAD = 128  # So many are looked at together, which changes only the speed.
RMS_MEDIANS = 1.2  # the RMS of a round Gaussian error, over its median


class Registration(Record):
    """Where a survey stands."""

    terms: Annotated[Floats, COLUMNS - 1]  # The last four are the offset and the frame.
    centre: Annotated[Floats, 2]
    scatter_m: float  # the RMS residual, or 0 before the first fit
    is_sure: float  # of the offset and the frame
    is_undone: float
    voids: float  # The fault was there from the start, so what was learned with it is void.
    earlier_windows: float  # before the last start, if the sensor has changed
    windows: float  # since the last start
    fitted_at: float
    newest: float  # how many windows came last


@dataclass
class Survey:
    state: Records  # () of Registration
    windows: Floats  # (n, 2, 2 * COLUMNS)
    vehicles: Ints  # (n,)
    stated: Floats  # the lag and the arm that the user gave

    def take(self, windows: Floats, vehicles: Ints, counts: Ints) -> Records:
        """So many windows have settled in each of some moments, which are about a second apart.

        Returns the state after each. Most moments change nothing, and are passed over together.
        """
        states, done, ends = Registration.zeros(len(counts)), 0, np.append(0, counts.cumsum())
        while done < len(counts):
            ahead, state = counts[done : done + _MOMENTS_AHEAD], self.state
            is_due = self._are_due(windows[ends[done] : ends[done + len(ahead)]], ahead)
            taken = int(is_due.argmax()) + 1 if is_due.any() else len(ahead)
            new = slice(ends[done], ends[done + taken])
            recent = int(np.append(state["newest"], ahead[:taken])[-2:].sum())
            self.windows = np.concatenate([self.windows, windows[new]])[-_MOST_WINDOWS:]
            self.vehicles = np.concatenate([self.vehicles, vehicles[new]])[-_MOST_WINDOWS:]
            state["windows"], state["newest"] = (
                state["windows"] + new.stop - new.start,
                ahead[taken - 1],
            )
            states[done : done + taken], done = state, done + taken
            if is_due.any():
                self._review(recent)
                states[done - 1] = state
        return states

    def _are_due(self, windows: Floats, counts: Ints) -> np.ndarray:
        """Whether each moment calls for a new fit, or with the one before may contradict this."""
        state = self.state
        is_due = state["windows"] + counts.cumsum() >= max(
            _GROWTH * state["fitted_at"], FEWEST_WINDOWS
        )
        if not state["scatter_m"]:
            return is_due
        last = self.windows[max(len(self.windows) - int(state["newest"]), 0) :]
        edges = np.cumsum([0, len(last), *counts])
        return is_due | self._share_a_residual(
            np.concatenate([last, windows]), edges[:-2], edges[2:]
        )

    def _share_a_residual(self, windows: Floats, firsts: Ints, stops: Ints) -> np.ndarray:
        """Whether each of these ranges has an offset or a frame left that is beyond chance."""
        windows = _centred(windows, self.state["centre"])
        left = _as_complex(_residuals(windows, self.state["terms"])) / self.state["scatter_m"]
        left /= np.maximum(np.abs(left) / (_STRAY_MEDIANS / RMS_MEDIANS), 1)
        places, count = _as_complex(windows[..., _PLACE]), stops - firsts
        each = np.array([left, places, places.conj() * left, np.abs(places) ** 2])
        sums = np.pad(each.cumsum(axis=1), ((0, 0), (1, 0)))
        total, place, moment, squares = sums[:, stops] - sums[:, firsts]
        spread = squares.real - np.abs(place) ** 2 / count + 1.0
        shared = (
            np.abs(total) ** 2 / count + np.abs(moment - place.conj() * total / count) ** 2 / spread
        )
        return (count >= FEWEST_VEHICLES) & (2 * shared > _BEYOND_CHANCE)

    def _review(self, recent: int) -> None:
        state = self.state
        if self._has_changed(recent):
            # The fit may only be out of date. One with the new windows would go halfway.
            Survey(state, self.windows[:-recent], self.vehicles[:-recent], self.stated)._fit()
        if self._has_changed(recent):
            kept = np.sort(self._in_view(recent))
            self.windows, self.vehicles = self.windows[kept], self.vehicles[kept]
            state["earlier_windows"] += state["windows"] - len(kept)
            state["windows"], state["fitted_at"], state["scatter_m"] = len(kept), 0, 0
        if state["windows"] >= max(_GROWTH * state["fitted_at"], FEWEST_WINDOWS):
            self._fit()

    def _in_view(self, recent: int) -> Ints:
        """The place of each vehicle's newest window among so many recent ones."""
        return -1 - np.unique(self.vehicles[: -recent - 1 : -1], return_index=True)[1]

    def _has_changed(self, recent: int) -> bool:
        """Whether the vehicles in view share a residual. One alone is too little for that."""
        if not self.state["scatter_m"] or self.state["windows"] < _OLD_ENOUGH * recent:
            return False
        windows = self.windows[self._in_view(recent)]
        return bool(self._share_a_residual(windows, np.array([0]), np.array([len(windows)]))[0])

    def _fit(self) -> None:
        state, whose = self.state, np.unique(self.vehicles, return_inverse=True)[1]
        if whose.max() + 1 < FEWEST_VEHICLES:
            return
        centre = self.windows[..., _PLACE].mean(axis=0)
        windows = _centred(self.windows, centre)
        # Most of the evidence for an offset is in a vehicle's first window, as one with no past.
        windows[np.unique(self.vehicles, return_index=True)[1], :, COLUMNS:] = 0
        # The last fit may be far off, so vehicles are judged by their distance from the others.
        left = _residuals(_centred(self.windows, state["centre"]), state["terms"])
        off_m = np.bincount(whose, np.hypot(*(left - np.median(left, axis=0)).T)) / np.bincount(
            whose
        )
        is_sound = off_m <= _STRAY_MEDIANS * max(np.median(off_m), _LEAST_M)
        windows = windows[is_sound[whose]]

        sums, known = summed(windows).repeat(len(_CASES), 0), np.pad(self.stated, (0, 4))
        evidence, sizes = fit_disagreement(sums, 2, known, _CASES * _USUAL)
        # On a ring, a frame looks like a lever arm. So that the fit does not swing between the
        # two, an arm must earn as much to take a registration back as a frame must to get one.
        of_frame = _BEYOND_CHANCE / 2
        of_arm = _PRICE + of_frame * state["is_undone"]
        prices = _CASES[:, [0, 1, 3, 5]] @ [_PRICE, of_arm, _PRICE, of_frame]
        terms = sizes[(evidence - prices).argmax()]
        left_m = np.median(np.hypot(*_residuals(windows, terms).T))
        scatter_m = max(RMS_MEDIANS * left_m, _LEAST_M)
        moved = windows[..., OFFSETS:COLUMNS] @ terms[-4:]
        ratio = np.sqrt((moved**2).sum(axis=1).mean()) / scatter_m
        state["terms"], state["centre"], state["scatter_m"] = terms, centre, scatter_m
        # A frame shows along each track. An offset must stand out from the vehicles' own.
        has_frame = terms[-2:].any() and ratio * scatter_m > _LEAST_M
        state["is_sure"] = has_frame or 2 * is_sound.sum() * ratio**2 > _BEYOND_CHANCE
        is_undone = has_frame or (state["is_sure"] and ratio > _COMMON_SHARE)
        # If it took more windows to find than came before, those cannot show that it was absent.
        if is_undone and not state["is_undone"] and state["windows"] > state["earlier_windows"]:
            state["voids"], state["earlier_windows"] = True, 0
        state["is_undone"], state["fitted_at"] = is_undone, state["windows"]


def undone(external: Floats, states: Records) -> Floats:
    """Samples (rows, open steps, 2), each row as its state corrects it."""
    terms = states["terms"][:, None, -4:] * states["is_undone"][:, None, None]
    centre, offset = _as_complex(states["centre"])[:, None], _as_complex(terms[..., :2])
    frame = _as_complex(terms[..., 2:]).conj()
    moved = (offset + frame * (_as_complex(external) - centre)) / (1 + frame)
    return external - np.stack([moved.real, moved.imag], axis=-1)


def _as_complex(pairs: Floats) -> np.ndarray:
    return pairs[..., 0] + 1j * pairs[..., 1]


def _centred(windows: Floats, centre: Floats) -> Floats:
    """Map coordinates are too large for sums of squares."""
    centred, (x, y) = windows.copy(), centre
    for first in (0, COLUMNS):
        is_there = windows[:, :1, first + OFFSETS, None]
        centred[..., first + _PLACE : first + COLUMNS] -= is_there * [[x, y], [y, -x]]
    return centred


def _residuals(windows: Floats, terms: Floats) -> Floats:
    return windows[..., APART] - windows[..., LAG:COLUMNS] @ terms
