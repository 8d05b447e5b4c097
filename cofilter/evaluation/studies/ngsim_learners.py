"""Users' learners and ready models in the NGSIM benchmark."""

import threading
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cofilter.catalog import LEARNER, PREDICTORS, Variant
from cofilter.errors import InputError
from cofilter.evaluation.engines.learner import ROUNDING_M, Guarded
from cofilter.evaluation.engines.stepwise import methods_of
from cofilter.evaluation.engines.user_code import OwnCode
from cofilter.evaluation.planning import own_code_of
from cofilter.evaluation.studies.ngsim_grid import NeighbourGrid
from cofilter.evaluation.studies.ngsim_samples import FUTURE, HISTORY, HORIZONS_S, Instants, split
from cofilter.ingest.tracks.store import TrackStore
from cofilter.predictors.windows import Windows
from cofilter.settings import ReproduceSettings
from cofilter.support import progress
from cofilter.support.compiled import Floats

_STEP_S, _LINE_SAMPLES = 0.2, 5  # A window's velocity is of a line through its last second.
# A fit gets at most this many windows, without neighbours and with them, which is under 0.5 GB.
_MOST_WINDOWS = (300_000, 40_000)


def learners_of(settings: ReproduceSettings) -> list[OwnCode]:
    if ours := [name for name in settings.predictor or () if name in PREDICTORS]:
        raise InputError(
            f"The benchmark has its own built-in rows, and {ours[0]} cannot be added. Give "
            "--predictor a learner of yours, as file.py:Name."
        )
    found = list(own_code_of(settings.predictor).values())
    if stepwise := [code.name for code in found if code.family != LEARNER]:
        raise InputError(
            f"The benchmark gives windows, and {stepwise[0]} takes steps. Give it a method "
            "predict(windows), and fit(windows, futures) if it learns."
        )
    return found


class LearnerEntrant:
    """It is fitted on the training ids when it is made."""

    def __init__(self, code: OwnCode, store: TrackStore) -> None:
        self._learner = Guarded(code, Variant(code.name, described=methods_of(code, 0)[-1]))
        self._has_grid = bool(getattr(self._learner.model, "wants_neighbours", False))
        self._lock = threading.Lock()  # Users' code need not be safe for threads.
        self.inputs = {code.name: "local, neighbours" if self._has_grid else "local"}
        self.note = f"{code.name} was trained elsewhere, and may have seen the test's vehicles."
        if self._learner.can_fit:
            with progress.stage(f"Fitting {code.name}"):
                self._fit(store)

    def _fit(self, store: TrackStore) -> None:
        tracks = split(store)[0]
        total = int(np.maximum(tracks["rows"] + HISTORY[0] - FUTURE[-1], 0).sum())
        if not total:
            raise InputError("No training track is longer than 8 s. Give whole recordings.")
        stride, parts, futures = -(-total // _MOST_WINDOWS[self._has_grid]), list[Windows](), []
        for partition in tracks.partition.unique():
            samples = Instants.of(store, partition, tracks, stride)
            for now, windows, steady in self._windows(samples, split(store, 0)[0]):
                later = samples.futures(now) - steady
                is_whole = np.isfinite(later[:, -1, 0])
                parts.append(windows[is_whole])
                futures.append(later[is_whole])
        joined, parts = Windows.joined(parts), []
        self._learner.call(self._learner.model.fit, joined, np.concatenate(futures))
        self.note = (
            f"{self._learner.who} was fitted on {len(joined):,} of the {total:,} training windows."
        )

    def forecasts(self, samples: Instants) -> Iterator[np.ndarray]:
        for _, windows, steady in self._windows(samples, split(samples.store, 0)[1]):
            with self._lock:
                made = self._predicted(windows)
            yield (steady + made)[None]

    def _predicted(self, windows: Windows) -> Floats:
        """A batch holds each window's future. A model that uses it gets one window at a time."""
        learner = self._learner
        if learner.takes_batches:
            made, first = (learner.answer(some)["positions"] for some in (windows, windows[0]))
            learner.takes_batches = np.allclose(first, made[:1], rtol=0, atol=ROUNDING_M)
            if learner.takes_batches:
                return made
        return np.concatenate(
            [learner.answer(windows[n])["positions"] for n in range(len(windows))]
        )

    def _windows(
        self, samples: Instants, part: pd.DataFrame
    ) -> Iterator[tuple[np.ndarray, Windows, Floats]]:
        """Each batch's rows, its windows, and where constant velocity leads."""
        grid = NeighbourGrid(samples, part) if self._has_grid and len(samples.rows) else None
        store, seconds = samples.store, np.array(HORIZONS_S, float)
        line = np.linalg.pinv(np.c_[np.ones(_LINE_SAMPLES), 0.1 * HISTORY[-_LINE_SAMPLES:]])
        for now in samples.batches():
            own = samples.positions[now[:, None] + HISTORY]
            position, velocity = (line @ own[:, -_LINE_SAMPLES:]).swapaxes(0, 1)
            others = grid.histories(now) if grid else np.nan * own[:, None]
            tracks = store.tracks_in(samples.partition).iloc[samples.tracks_of(now)]
            time_s = tracks.start_s - store.index.start_s.min() + 0.1 * (now - tracks.offset)
            windows = Windows(
                own - position[:, None],
                np.nan * own,
                others - position[:, None, None],
                velocity,
                tracks.track_id.to_numpy(object),
                time_s.to_numpy(),
                _STEP_S,
                tuple(seconds.tolist()),
            )
            yield now, windows, position[:, None] + seconds[:, None] * velocity[:, None]
