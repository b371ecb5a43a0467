"""Fields as standard scores: the form in which a calibration may update them."""

import math
from functools import cached_property

import numpy as np

from hpcfield.errors import InputError
from hpcfield.fields.base import Generator
from hpcfield.fields.site import zones_of
from hpcfield.fields.trend import LinearMean, without_trend
from hpcfield.fields.zone import Zone, joined
from hpcfield.grid import Grid

FACIES_REFUSAL = "facies cannot be calibrated: an update would blend their units, as they are not Gaussian"


class Scores:
    """(ln K − centre)/σ of a generator's fields on a grid, and the way back. All its ranks use it together.

    The centre is the mean with its trend, plus any ln K that the fields vary about, kriged through the
    measurements. So the score is 0 in every field at a measurement without error. No linear update moves it,
    and it gives the measured value back under any other mean and variance.

    Under a transform this is the normal score of |Y|, for the Gaussian field Y beneath. Y itself would not
    do: −Y gives the same ln K, so Y has no correlation with any head.
    """

    def __init__(self, generator: Generator, grid: Grid) -> None:
        if not isinstance(generator, Generator):
            raise InputError(f"a generator is needed, such as Hybrid(model), not {generator!r:.80}")
        self._generator, self._grid, self._zones = generator, grid, zones_of(generator, grid)
        if any(hasattr(zone.generator.model, "leaves") for zone in self._zones):
            raise InputError(FACIES_REFUSAL)

    def draw(self, seed: int, realization: int) -> np.ndarray:
        """This rank's block of a realization's scores. Cells without a conductivity have 0."""
        log_k = self._generator.draw(seed, realization).on(self._grid)
        return np.where(np.isnan(self._centre), 0.0, (log_k - self._centre) / self._deviation)

    def log_k(self, scores: np.ndarray) -> np.ndarray:
        """This rank's block of ln K for any scores."""
        return self._centre + self._deviation * scores

    @cached_property
    def _centre(self) -> np.ndarray:
        return joined(self._zones, map(_centre, self._zones), math.nan)

    @cached_property
    def _deviation(self) -> np.ndarray:
        variances = (zone.generator.model.variance or 1.0 for zone in self._zones)
        return joined(self._zones, (math.sqrt(v) if v < math.inf else 1.0 for v in variances), 1.0)


def _centre(zone: Zone) -> np.ndarray:
    generator, grid = getattr(zone.generator, "_untransformed", zone.generator), zone.frame.grid
    if hasattr(generator, "kriging_mean"):
        values = generator.kriging_mean(grid)
    else:
        mean = without_trend(generator)[1].plus(LinearMean(generator.model.mean))
        values = mean.add_to(np.zeros(grid.block_shape), grid)
    return zone.frame.block(values) + (0.0 if zone.about is None else zone.about)
