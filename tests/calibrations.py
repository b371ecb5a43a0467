"""Small studies with `[calibration]`, and data that come from a hidden realization of the same study."""

from functools import partial
from unittest import mock

import numpy as np

import hpcfield as hf
from hpcfield.calibration.smoother import Smoother
from tests.studies import changed, computed

BOX = {
    "seed": 5,
    "realizations": 12,
    "grid": {"cells": [16, 10], "spacing": 2.0},
    "field": {"model": "exponential", "variance": 0.5, "scale": 8.0, "mean": -1.0},
    "flow": {"gradient": 0.1, "tolerance": 1e-11},
    "output": {"save": ["log_conductivity", "head"]},
}
PLACES = np.array([[x, y] for x in (7.0, 15.5, 24.0) for y in (4.0, 15.0)])
RIVERS = [
    {"name": "Wye", "cells": [[5, y] for y in range(10)], "stage": 1.5, "bottom": 0.0, "conductance": 0.02},
    {"name": "Lugg", "cells": [[12, y] for y in range(5)], "stage": 1.4, "bottom": 0.0, "conductance": 0.02},
]


def corrections(most):
    """Let studies make fewer of them. Each solves every member, and treats all kinds of data alike."""
    return mock.patch("hpcfield.study.calibration.problem.Smoother", partial(Smoother, corrections=most))


def table(path, error, **columns):
    """Write a table of data, whose last column holds the values, and give its keys for a study."""
    hf.io.write_csv(path, columns)
    keys = {name: name for name in ("time", "river") if name in columns}
    return {"file": str(path), "value": list(columns)[-1], "error": error, **keys}


def truth(study, folder, places=PLACES):
    """The results of one realization of another seed."""
    hidden = changed(study, seed=99, realizations=1, observations={"points": places.tolist()})
    return computed(hidden, folder / "truth.nc", overwrite=True)


def with_heads(study, folder, places=PLACES, error=0.02, **keys):
    heads = truth(study, folder, places)["observed_head"][0]
    data = table(folder / "heads.csv", error, **dict(zip("xyz", places.T, strict=False)), head=heads)
    return changed(study, calibration=data | keys)


def misses(found):
    """The median member's root mean square miss at each step, in errors."""
    return np.sqrt(np.nanmedian(found["calibration_misfit"], axis=0))
