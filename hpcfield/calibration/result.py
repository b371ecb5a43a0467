"""A calibrated ensemble, whose fields are read from files when they are wanted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hpcfield import checks
from hpcfield.calibration.store import EnsembleStore, moments
from hpcfield.calibration.workspace import Workspace
from hpcfield.errors import InputError
from hpcfield.grid import Grid


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration:
    """What `calibrate` returns: an approximate sample of the posterior, and how it was reached.

    The attributes are the same on every rank. Rows of ``member`` follow ``members``, and columns of
    ``datum`` follow the data as they were given. Step 0 is the prior. The fields stay in temporary files
    until `close` is called, a ``with`` block ends, or the result is dropped.

    Attributes
    ----------
    grid : Grid
        The grid of the fields.
    members : ndarray of int
        The numbers of the members that were solved at every step.
    failed : mapping of int to str
        Why each of the others was dropped.
    misfit : ndarray, shape (step, member)
        The mean over the data of ((predicted − measured) / error)². A good fit gives 1 to 2.
    inflation : ndarray, shape (step − 1,)
        The factor on the errors' variance in each update. It is NaN for the corrections that come last.
    kept : ndarray, shape (step − 1,)
        The mean weight that localisation left to the cells' coefficients in each update; 1 is all.
    roughness : float
        The mean square difference between neighbouring cells, over that of the prior. It should be 1. Above
        about 1.3 the noise of the updates makes transport spread too much, and more members are needed.
    values, errors : ndarray, shape (datum,)
        The measurements, and their standard deviations.
    prior_predictions, predictions : ndarray, shape (member, datum)
        What the members give for the data, before and after calibration.
    prior_parameters, parameters : mapping of str to ndarray, shape (member,)
        The value of each uncertain parameter, before and after calibration.
    warnings : tuple of str
        The texts of the warnings that were given.
    """

    grid: Grid
    members: np.ndarray
    failed: Mapping[int, str]
    misfit: np.ndarray
    inflation: np.ndarray
    kept: np.ndarray
    roughness: float
    values: np.ndarray
    errors: np.ndarray
    prior_predictions: np.ndarray
    predictions: np.ndarray
    prior_parameters: Mapping[str, np.ndarray]
    parameters: Mapping[str, np.ndarray]
    warnings: tuple[str, ...]
    _store: EnsembleStore
    _workspace: Workspace
    _to_log_k: Callable[[np.ndarray], np.ndarray]

    def __repr__(self) -> str:
        first, last = np.median(self.misfit[[0, -1]], axis=1)
        return (
            f"Calibration({len(self.members)} members, {len(self.values)} data, {len(self.inflation)} "
            f"updates, median misfit from {first:.3g} to {last:.3g}, roughness {self.roughness:.2f})"
        )

    def log_k(self, member: int, prior: bool = False) -> np.ndarray:
        """Read the field of one member. Any rank may read any member, by itself.

        Parameters
        ----------
        member : int
            One of ``members``.
        prior : bool, default False
            Whether to give the field as it was before calibration.

        Returns
        -------
        ndarray
            ln K on this rank's block, ``[z, y, x]``.
        """
        member = checks.integer("member", member, 0, self._store.members - 1)
        step = 0 if checks.flag("prior", prior) else len(self.inflation)
        if step and member in self.failed:
            raise InputError(f"member {member} was dropped {self.failed[member]}")
        if not self._workspace.close.alive:
            raise InputError("the calibration was closed, which removed its fields")
        return self._to_log_k(self._store.read(step, member, self.grid.block))

    def moments(self, prior: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Compute the mean and the variance of ln K over ``members``, reading one field at a time.

        Parameters
        ----------
        prior : bool, default False
            Whether to take the fields as they were before calibration.

        Returns
        -------
        mean, variance : ndarray
            Each on this rank's block, ``[z, y, x]``.
        """
        return moments(self.log_k(member, prior) for member in self.members)

    def close(self) -> None:
        """Remove the files of the fields, once every rank has called this. The attributes stay."""
        self._workspace.close()

    def __enter__(self) -> Calibration:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()
