"""A scikit-learn regressor as a learner."""

from typing import Any

import numpy as np

from cofilter.errors import InputError
from cofilter.predictors.windows import Windows


class _Regressor:
    def __init__(self, estimator: Any, name: str) -> None:
        self.estimator, self.__name__ = estimator, name

    def fit(self, windows: Windows, futures: np.ndarray) -> None:
        from sklearn.base import clone
        from sklearn.multioutput import MultiOutputRegressor

        # Without this scale, the longest horizon would drown the others in a shared loss.
        self._scale = np.maximum(futures.std(axis=0), 1e-9)
        features, targets = windows.flat(), (futures / self._scale).reshape(len(futures), -1)
        try:
            self._fitted = clone(self.estimator).fit(features, targets)
        except ValueError:  # It takes one target at a time. Any other fault is raised again here.
            self._fitted = MultiOutputRegressor(self.estimator).fit(features, targets)

    def predict(self, windows: Windows) -> np.ndarray:
        return self._fitted.predict(windows.flat()).reshape(-1, *self._scale.shape) * self._scale


def learner(estimator: Any, name: str | None = None) -> Any:
    """A predictor for `evaluate`, which fits a copy of this regressor to ``windows.flat()``.

    The name in tables defaults to that of the regressor's class, or of a pipeline's last step.
    """
    if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
        raise InputError("learner takes a scikit-learn regressor, as in learner(Ridge()).")
    last = estimator[-1] if hasattr(estimator, "steps") else estimator
    if not (name := name or type(last).__name__).isidentifier():
        raise InputError(f"A learner cannot be called {name!r}. Use letters, digits and _.")
    return _Regressor(estimator, name)
