"""Signs that a calibration should not be trusted. Each check gives a sentence, or nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcfield.calibration.step import Step

_FALSE_ALARMS = 0.01  # the chance that any datum of a normal prior is said to lie outside it
_FAR_ABOVE = 3.0  # errors; members of a true posterior miss the data by 1 to √2
_UNSEEN = 0.01  # errors
_COLLAPSED, _INFLATED = 0.02, 1.5  # shares of the prior's variance
#: The roughness that draws a warning, in any case and if solutes move. 200 members and 30 heads give 1.2.
ROUGHEST, ROUGHEST_FOR_TRANSPORT = 2.0, 1.3


class Data(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    names: Sequence[str]


def outside_prior(prior: Step, data: Data) -> str:
    """Some data lie beyond every member, and further from their mean than chance would put any datum."""
    (values, errors, names), predicted, count = data, prior.predictions, len(prior.members)
    limit = -special.stdtrit(count - 1, _FALSE_ALARMS / 2 / len(values)) * math.sqrt(1 + 1 / count)
    distances = np.abs(values - predicted.mean(axis=0)) / np.hypot(predicted.std(axis=0, ddof=1), errors)
    low, high = predicted.min(axis=0), predicted.max(axis=0)
    outside = (distances > limit) & ((values < low) | (values > high))
    if not outside.any():
        return ""
    worst = int(np.argmax(distances * outside))
    return (
        f"{outside.sum()} of {len(values)} data lie outside the prior ensemble. The furthest is "
        f"{names[worst]}: it is {values[worst]:.6g}, and the members give {low[worst]:.6g} to "
        f"{high[worst]:.6g}. Check the data, their units and the boundaries, or widen the prior"
    )


def no_spread(prior: Step, data: Data) -> str:
    if (prior.predictions.std(axis=0) > _UNSEEN * data.errors).any():
        return ""
    return (
        "all members of the prior predict the same, to far within the errors, so the data cannot change them"
    )


def dropped(steps: Sequence[Step]) -> str:
    lost = np.setdiff1d(steps[0].members, steps[-1].members)
    if not lost.size:
        return ""
    listed = ", ".join(map(str, lost[:10])) + ", …" * (lost.size > 10)
    return f"{lost.size} of {len(steps[0].members)} members failed after an update and were dropped: {listed}"


def poor_fit(last: Step, data: Data) -> str:
    values, errors, names = data
    if (typical := math.sqrt(np.median(last.misfit))) <= _FAR_ABOVE:
        return ""
    worst = int(np.argmax(np.mean(((last.predictions - values) / errors) ** 2, axis=0)))
    return (
        f"the misfit stays far above the errors: a typical member misses the data by {typical:.3g} errors, "
        f"and {names[worst]} most. The errors may be too small for this model, or the members too few"
    )


def collapse(steps: Sequence[Step], data: Data) -> str:
    """The fields have lost nearly all their variance, or the members agree on predictions that are wrong."""
    values, errors, _ = data
    before, after = (np.mean(steps[i].predictions.var(axis=0, ddof=1) / errors**2) for i in (0, -1))
    bias = np.mean(((steps[-1].predictions.mean(axis=0) - values) / errors) ** 2)
    if (left := variance_left(steps)) < _COLLAPSED:
        sign = f"the fields keep only {100 * left:.2g} % of their variance"
    elif after < _COLLAPSED * before and bias > _FAR_ABOVE**2 * (1 + after):
        sign = "the members agree with one another far better than with the data"
    else:
        return ""
    return (
        f"the ensemble has collapsed: {sign}, so its spread may understate the uncertainty. Use more "
        "members, or larger errors"
    )


def noise(steps: Sequence[Step]) -> str:
    if not (left := variance_left(steps)) > _INFLATED:
        return ""
    return (
        f"the updates have made the fields' variance {left:.2g} times the prior's: the members are too few "
        "for these data, or the data do not fit the model. Use more members, or larger errors"
    )


def rough(last: Step, limit: float) -> str:
    if not last.roughness > limit:
        return ""
    return (
        f"the calibrated fields are too rough: between neighbouring cells, the variance of ln K is "
        f"{last.roughness:.2f} times the prior's. This noise of the updates makes plumes and travel times "
        "spread too much. Use more members, or larger errors"
    )


def contrast(last: Step) -> str:
    """This matters only if solutes move."""
    if not last.contrast > ROUGHEST_FOR_TRANSPORT:
        return ""
    return (
        f"the variance of ln K within a calibrated member is {last.contrast:.2f} times the prior's, so "
        "plumes and travel times may spread too much. If more members do not lower it, the data ask for it"
    )


def variance_left(steps: Sequence[Step]) -> float:
    """The share of the prior's variance that the fields still have; NaN if there are no fields."""
    return math.prod(step.variance_ratio for step in steps[:-1])
