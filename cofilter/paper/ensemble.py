"""The paper's selection over beta."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from cofilter.catalog import PAPER_BETAS
from cofilter.errors import InputError
from cofilter.paper.cofilter import CoFilter, Fill
from cofilter.predictors.base import Predictor
from cofilter.predictors.filtering.arrivals import Measured
from cofilter.support.pickling import public


@public
class EnsembleCoFilter(Predictor):
    """Runs one `CoFilter` per beta, and forecasts with the one whose past squared error is least.

    A tie goes to the first.

    Parameters
    ----------
    delay, ridge, warmup, max_lags, fill
        As for `CoFilter`.
    betas : iterable of float
        One member for each. The default is the paper's seven.
    """

    def __init__(
        self,
        delay: int | None = 1,
        betas: Iterable[float] = PAPER_BETAS,
        ridge: float = 1.0,
        warmup: int = 20,
        *,
        max_lags: int | None = None,
        fill: Fill = "auto",
    ) -> None:
        super().__init__(delay)
        self.members = [
            CoFilter(delay, beta, ridge, warmup, max_lags=max_lags, fill=fill)
            for beta in (betas if isinstance(betas, Iterable) else ())
        ]
        if not self.members:
            raise InputError(f"betas must be a list of at least one number, not {betas!r}.")
        self.betas = tuple(member.beta for member in self.members)
        self._losses = np.zeros(len(self.members))

    @property
    def chosen_beta(self) -> float:
        """The beta behind the next `predict`."""
        return self.betas[self._losses.argmin()]

    def predict(self) -> np.ndarray:
        return self.members[self._losses.argmin()].predict()

    def update(self, local: ArrayLike, external: ArrayLike | None = None) -> None:
        forecasts = np.array([member.predict() for member in self.members])
        for member in self.members:
            member.update(local, external)
        self._losses += np.nansum((forecasts - np.asarray(local, dtype=float)) ** 2, axis=1)

    def run_batch(self, batch: Measured) -> np.ndarray:
        return self._select(batch)[0]

    def run_unheard(self, batch: Measured) -> np.ndarray:
        """The same choice among the members' `run_unheard`."""
        return self._select(batch, CoFilter.run_unheard)[0]

    def chosen_betas(self, local: ArrayLike, external: ArrayLike | None = None) -> np.ndarray:
        """The beta behind each row of `run`.

        Parameters
        ----------
        local, external
            As for `run`.

        Returns
        -------
        ndarray of shape (N,)
        """
        batch = self._checked_batch([local], [external])
        assert batch is not None
        return np.array(self.betas)[self._select(batch)[1]]

    def _select(
        self, batch: Measured, run: Callable[[CoFilter, Measured], np.ndarray] = CoFilter.run_batch
    ) -> tuple[np.ndarray, np.ndarray]:
        forecasts = np.stack([run(member, batch) for member in self.members], axis=1)
        losses = np.nansum((forecasts - batch.local[:, None]) ** 2, axis=2)
        chosen = np.zeros(len(losses), dtype=np.int64)
        for choices, track in zip(batch.split(chosen), batch.split(losses), strict=True):
            choices[1:] = np.cumsum(track[:-1], axis=0).argmin(axis=1)
        return forecasts[np.arange(len(chosen)), chosen], chosen
