"""The steps of the smoother: ES-MDA (Emerick and Reynolds 2013), then corrections. It knows no physics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcfield import checks
from hpcfield.calibration import diagnosis
from hpcfield.calibration.correction import Search
from hpcfield.calibration.step import Step
from hpcfield.calibration.update import Update
from hpcfield.errors import InputError
from hpcfield.random import Stream

FEWEST_MEMBERS = 4
MOST_DATA = 20_000  # every rank regresses each prediction on all the others, once
MOST_ASSIMILATIONS = 50
CORRECTIONS = 4
MOST_STEPS = MOST_ASSIMILATIONS + CORRECTIONS
GROWTH = 8.0  # of the weight that the data have been given, from one step to the next
_MOST_CHOSEN = 10
#: The least error that an assimilation gives a datum, as a share of the prior's deviation there. Steps that
#: ask for more fit only what is not linear, and can blow members up. The corrections go the rest of the way.
FINEST = 0.005
_FARTHEST = 1e100  # errors between a prediction and its datum, beyond which squares would overflow


@dataclass(frozen=True, eq=False)
class Smoother:
    """Plans each update from the predictions so far. It has no state, so a run resumes by replaying them.

    `steps` counts the assimilations, and is chosen from the prior's misfit if None. With `localisation`,
    `cross_validation` and `corrections` off, this is plain ES-MDA. Messages call the data by their `names`.
    `turns` says which of a member's random errors each datum takes; by default they go in order.
    """

    values: np.ndarray
    errors: np.ndarray
    seed: int
    steps: int | None = None
    localisation: bool = True
    cross_validation: bool = True
    corrections: int = CORRECTIONS
    names: Sequence[str] = ()
    turns: np.ndarray | None = None

    def __post_init__(self) -> None:
        values, errors = checked_data(self.values, self.errors)
        if len(values) > MOST_DATA:
            raise InputError(
                f"calibration takes at most {MOST_DATA} data, not {len(values)}; thin or average them"
            )
        checks.settle(
            self,
            values=values,
            errors=errors,
            names=tuple(self.names) or tuple(f"datum {number}" for number in range(len(values))),
            seed=Stream(self.seed, 0).seed,
            steps=None if self.steps is None else checks.integer("steps", self.steps, 1, MOST_ASSIMILATIONS),
            localisation=checks.flag("localisation", self.localisation),
            corrections=checks.integer("corrections", self.corrections, 0, CORRECTIONS),
        )

    def plan(
        self, earlier: Sequence[Step], members: Sequence[int] | np.ndarray, predictions: np.ndarray
    ) -> tuple[Step, Update | None]:
        """The record of an ensemble, and the update that follows it; None if it is the calibrated one."""
        step = self._recorded(earlier, np.array(members, np.int64), np.array(predictions, float))
        prior = earlier[0] if earlier else step
        inflations = self.inflations(prior)
        if step.number < len(inflations):
            step = replace(step, inflation=float(inflations[step.number]))
            return step, self._assimilation(prior, step, len(inflations) - 1 - step.number)
        if step.number >= len(inflations) + self.corrections:
            return step, None
        return self._correction(earlier, step)

    def inflations(self, prior: Step) -> np.ndarray:
        """The factors on the errors' variance in each assimilation. Their inverses sum to 1.

        The first is about the prior's misfit, so that it asks no more of the members than they differ.
        """
        misfit = max(float(np.median(np.mean(self._eased(prior, prior) ** 2, axis=1))), 1.0)
        if self.steps is None:
            count = min(max(math.log(misfit, GROWTH) + 0.5, 2.0), _MOST_CHOSEN)
            weights = GROWTH ** np.arange(1.0 - math.ceil(count), 1.0)
            weights[0] *= (1 - -count % 1) ** 2  # a further step fades in, so that rounding makes no jump
        else:
            weights = np.geomspace(1.0, 1 / max(misfit, self.steps**2), self.steps)[::-1]
        return 1 / np.diff(weights, prepend=0.0)

    def perturbations(self, steps_left: int, members: np.ndarray) -> np.ndarray:
        """Standard normal numbers, (member, datum). Steps count from the last, as new ones come first."""
        streams = (Stream(self.seed, member, "calibration") for member in members.tolist())
        drawn = np.array([stream.normal(len(self.values), steps_left) for stream in streams])
        return drawn if self.turns is None else drawn.take(self.turns, axis=1)

    def warnings(self, steps: Sequence[Step], roughest: float = diagnosis.ROUGHEST) -> list[str]:
        """What the user must know of the steps so far. The fit is judged only once they are complete."""
        data = diagnosis.Data(self.values, self.errors, self.names)
        found = [
            diagnosis.outside_prior(steps[0], data),
            diagnosis.no_spread(steps[0], data),
            diagnosis.dropped(steps),
        ]
        if math.isnan(steps[-1].inflation) and steps[-1].search is None:
            found += [
                diagnosis.poor_fit(steps[-1], data),
                diagnosis.collapse(steps, data),
                diagnosis.noise(steps) or diagnosis.rough(steps[-1], roughest),
            ]
        return [text for text in found if text]

    def _recorded(self, earlier: Sequence[Step], members: np.ndarray, predictions: np.ndarray) -> Step:
        if len(members) < FEWEST_MEMBERS:
            raise InputError(
                f"calibration needs at least {FEWEST_MEMBERS} members that can be solved, but step "
                f"{len(earlier)} has {len(members)}"
            )
        if (np.diff(members) <= 0).any() or (earlier and not np.isin(members, earlier[-1].members).all()):
            raise ValueError("members must rise, and one that was dropped cannot return")
        if predictions.shape != (len(members), len(self.values)):
            raise ValueError(f"predictions must have shape (member, datum), not {predictions.shape}")
        scaled = self._scaled(predictions)
        if not (usable := np.abs(scaled) < _FARTHEST).all():
            row, datum = np.argwhere(~usable)[0]
            raise InputError(
                f"member {members[row]} predicts {predictions[row, datum]:g} for {self.names[datum]}, which "
                f"is {self.values[datum]:g} with an error of {self.errors[datum]:g}"
            )
        return Step(len(earlier), members, predictions, np.mean(scaled**2, axis=1))

    def _scaled(self, predictions: np.ndarray) -> np.ndarray:
        return (predictions - self.values) / self.errors

    def _eased(self, prior: Step, step: Step) -> np.ndarray:
        """A step's misses, in units of the errors that the assimilations use."""
        spread = self._scaled(prior.predictions).std(axis=0) if self.corrections else 0.0
        return self._scaled(step.predictions) / np.maximum(FINEST * spread, 1.0)

    def _assimilation(self, prior: Step, step: Step, steps_left: int) -> Update:
        scaled = self._eased(prior, step)
        innovations = math.sqrt(step.inflation) * self.perturbations(steps_left, step.members) - scaled
        return Update.of(
            scaled,
            innovations,
            step.inflation,
            localisation=self.localisation,
            cross_validation=self.cross_validation,
        )

    def _aims(self, prior: Step, last: Step) -> np.ndarray:
        """What the last assimilation makes of the predictions themselves, in units of the errors.

        A full one leaves them no further from the perturbed data than those are from the data. Too few
        members leave a wider gap. Where its variance is over twice too large, the datum narrows it alone.
        An aim that is so many eased errors from its datum becomes as many true ones.
        """
        before = self._eased(prior, last)
        perturbed = math.sqrt(last.inflation) * self.perturbations(0, last.members)
        gaps = self._assimilation(prior, last, 0).apply(before, before) - perturbed
        return perturbed + gaps / np.maximum(gaps.var(axis=0) / last.inflation - 1, 1.0)

    def _correction(self, earlier: Sequence[Step], step: Step) -> tuple[Step, Update | None]:
        prior, last, scaled = earlier[0], earlier[-1], self._scaled(step.predictions)
        if last.search is None:
            search = Search.towards(self._aims(prior, last)[last.rows(step.members)], scaled)
        else:
            search = last.search.of_rows(last.rows(step.members))
        search, innovations = search.advanced(scaled)
        if not innovations.any():
            return step, None
        update = Update.of(
            self._scaled(prior.predictions[prior.rows(step.members)]),
            innovations,
            1.0,
            localisation=self.localisation,
            cross_validation=False,
            from_prior=True,
        )
        return replace(step, search=search), update


def checked_data(values: object, errors: object) -> tuple[np.ndarray, np.ndarray]:
    """Measured values and the standard deviation of each, as new vectors."""
    measured = np.array(checks.real_array("values", values), ndmin=1)  # type: ignore[arg-type]
    deviations = checks.real_array("error", errors)  # type: ignore[arg-type]
    if measured.ndim != 1 or not measured.size:
        raise InputError(f"values must list at least one number, but have shape {measured.shape}")
    if deviations.shape not in ((), measured.shape):
        raise InputError(
            f"error must be one number, or one for each of {measured.size} values, not of shape "
            f"{deviations.shape}"
        )
    deviations = np.full(measured.shape, deviations)
    if (bad := ~np.isfinite(measured)).any():
        raise InputError(f"values must be finite, but datum {bad.argmax()} is {measured[bad][0]}")
    if (bad := ~(np.isfinite(deviations) & (deviations > 0))).any():
        raise InputError(f"error must be positive, but is {deviations[bad][0]:g} for datum {bad.argmax()}")
    return measured, deviations
