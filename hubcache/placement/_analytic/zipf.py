"""The popularity that the papers' closed-form models assume. No live strategy does."""

from typing import Annotated

import numpy as np
from pydantic import Field

from hubcache.placement._model import Floats

Files = Annotated[int, Field(ge=1, le=10_000_000)]
Exponent = Annotated[float, Field(ge=0, le=10)]


def zipf(files: int, exponent: float) -> Floats:
    """The probability of each rank, the most popular first."""
    weights = np.arange(1, files + 1, dtype=np.float64) ** -exponent
    probabilities: Floats = weights / weights.sum()
    return probabilities


def running_total(values: Floats) -> Floats:
    """Entry k is the sum of the first k values."""
    return np.concatenate(([0.0], np.cumsum(values)))
