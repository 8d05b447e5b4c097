"""The optimal predictor for a known linear system: the paper's Proposition 1."""

import copy
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError
from cofilter.forecast import Forecast
from cofilter.paper.linear import (
    LinearSystem,
    checked_covariance,
    checked_matrix,
    local_replay,
    riccati_step,
)
from cofilter.predictors.base import HorizonPredictor, check_width
from cofilter.predictors.filtering.arrivals import Measured
from cofilter.support.pickling import public


@public
class DelayedKalman(HorizonPredictor):
    """A centralized Kalman filter up to step k - delay, then local updates up to step k.

    A lost external number skips its update, and the gains adapt to that.

    Parameters
    ----------
    system : LinearSystem
    delay : int or None
        None is the local Kalman filter, and 0 the centralized one.
    steady : bool
        Start from the steady-state covariance, so that the gains are constant. False gives
        the time-varying form of the paper's appendix, which is optimal from the first step.
    initial_mean, initial_covariance : (n,) and (n, n), optional
        Of the state at step 0. The mean defaults to 0. A covariance implies steady=False,
        where it defaults to Q, as in `LinearSystem.simulate`.
    horizons_s, step_s
        The horizons of `forecast`, and the length of a step in the same unit.

    Examples
    --------
    >>> from cofilter.paper.examples import EXAMPLE_1
    >>> data = EXAMPLE_1.simulate(20_000, seed=0)
    >>> forecasts = DelayedKalman(EXAMPLE_1, delay=0).run(data.local, data.external)
    >>> round(float(np.mean((forecasts - data.local) ** 2)), 1)
    2.4
    """

    def __init__(
        self,
        system: LinearSystem,
        delay: int | None = 1,
        *,
        steady: bool = True,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        horizons_s: Iterable[float] = (),
        step_s: float = 1.0,
    ) -> None:
        super().__init__(delay, horizons_s, step_s)
        if not isinstance(system, LinearSystem):
            raise InputError(f"system must be a LinearSystem, not {type(system).__name__}.")
        self.system = system
        n = len(system.A)
        self._initial_mean = np.zeros(n)
        if initial_mean is not None:
            self._initial_mean = checked_matrix("initial_mean", initial_mean, (1, n))[0]
        if initial_covariance is not None:
            covariance = checked_covariance("initial_covariance", initial_covariance, n)
        elif steady:
            covariance = system.covariance(None if delay is None else 0)
        else:
            covariance = system.Q
        self._initial_covariance = covariance
        self._outputs = np.array(
            [system.C @ np.linalg.matrix_power(system.A, h - 1) for h in self.horizon_steps]
        )
        self._widths = (len(system.C), len(system.C_ext))
        self._reset()

    def _reset(self) -> None:
        self._step = 0
        self._unpaired: deque[np.ndarray] = deque()
        self._paired_mean = self._mean = self._initial_mean
        self._covariance = self._initial_covariance
        self._settled_for: bytes | None = None
        self._gain = self._transition = self._weights = np.zeros(0)

    def forecast(self) -> Forecast:
        return Forecast(self.horizons_s, self._outputs @ self._mean)

    def update(self, local: ArrayLike, external: ArrayLike | None = None) -> None:
        local, external = self._checked_samples(local, external, self._step, self._widths)
        self._advance(local.copy(), external)

    def _advance(self, local: np.ndarray, external: np.ndarray | None) -> None:
        self._step += 1
        self._unpaired.append(local)
        if len(self._unpaired) > (self.delay or 0):
            lost = np.full(self._widths[1], np.nan)
            self._pair(self._unpaired.popleft(), lost if external is None else external)
        if self._settled_for is None:
            self._transition, self._weights, _ = local_replay(
                self.system, self._covariance, len(self._unpaired)
            )
        newest_first = np.array(self._unpaired)[::-1].ravel()
        self._mean = self._transition @ self._paired_mean + self._weights @ newest_first

    def _pair(self, local: np.ndarray, external: np.ndarray) -> None:
        """Advance the centralized filter. Gains are reused while the covariance stands still."""
        system = self.system
        both = np.concatenate([local, external])
        seen = ~np.isnan(both)
        C = system.C_bar[seen]
        if seen.tobytes() != self._settled_for:
            before, R = self._covariance, system.R_bar[np.ix_(seen, seen)]
            self._gain, self._covariance = riccati_step(system.A, C, system.Q, R, before)
            settled = self._step > (self.delay or 0) + 1 and np.allclose(
                self._covariance, before, rtol=1e-14, atol=0
            )
            self._settled_for = seen.tobytes() if settled else None
        innovation = both[seen] - C @ self._paired_mean
        self._paired_mean = system.A @ self._paired_mean + self._gain @ innovation

    def forecast_batch(self, batch: Measured) -> np.ndarray:
        check_width("local", batch.local, self._widths[0])
        check_width("external", batch.external, self._widths[1])
        fresh = copy.copy(self)
        tracks = zip(batch.split(batch.local), batch.split(batch.arriving(self.delay)), strict=True)
        return self._outputs @ np.concatenate([fresh._means(*track) for track in tracks]).T

    def _means(self, local: np.ndarray, external: np.ndarray) -> np.ndarray:
        """The predicted state after each sample of one track, given the messages as they arrive."""
        self._reset()
        delay, means = self.delay or 0, np.empty((len(local), len(self._initial_mean)))
        heard = external[:, : 0 if self.delay is None else None]
        last_loss = np.flatnonzero(np.isnan(heard).any(axis=1)).max(initial=-1)
        for k in range(len(local)):
            if self._settled_for is not None and k > last_loss + 1:
                means[k:] = self._settled_means(local[k - delay :], heard[k:])
                break
            self._advance(local[k], external[k])
            means[k] = self._mean
        return means

    def _settled_means(self, local: np.ndarray, external: np.ndarray) -> np.ndarray:
        """With constant gains, all that is left of a track is one linear recursion."""
        count, delay = len(external), self.delay or 0
        samples = np.hstack([local[:count], external])
        closed = self.system.A - self._gain @ self.system.C_bar[: samples.shape[1]]
        paired, before = samples @ self._gain.T, self._paired_mean
        for row in paired:
            row += closed @ before
            before = row
        recent = [local[delay - back :][:count] for back in range(delay)]
        return paired @ self._transition.T + np.hstack([paired[:, :0], *recent]) @ self._weights.T

    def _first_forecast(self) -> np.ndarray:
        return self.system.C @ self._initial_mean

    def _external_width(self, local: np.ndarray) -> int:
        return self._widths[1]
