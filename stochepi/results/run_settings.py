"""What Runs and a Summary both tell of how they were made."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi.language.model import Model
from stochepi.results.plan import Plan

if TYPE_CHECKING:
    import pandas as pd


class RunSettings:
    _plan: Plan

    @property
    def model(self) -> Model:
        """The model as it was run, with any overrides applied."""
        return self._plan.model

    @property
    def engine(self) -> str:
        return self._plan.engine

    @property
    def replicates(self) -> int:
        return self._plan.replicates

    @property
    def seed(self) -> int:
        return self._plan.seed

    @property
    def times(self) -> np.ndarray:
        return self._plan.times

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        """The calendar date of each time, if the run has a `start`."""
        from stochepi.results.frames import dates_of

        return dates_of(self._plan)
