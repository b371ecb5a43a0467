"""Small sites as the tables of a study."""

import numpy as np

import hpcfield as hf

FIELD = {"model": "exponential", "mean": 1.0, "variance": 0.7, "scale": 30.0}
WIDTHS = [[30.0, 20.0, 10.1, 10.0, 25.0], [12.0, 7.3, 20.0, 31.0]]
ORIGIN = [512000.1, 5403000.7]
_SLOPE = np.add.outer(0.3 * np.arange(4), 0.7 * np.arange(5))
TOP, BOTTOM = 30 + _SLOPE, [-_SLOPE, 12 + 2 * _SLOPE]
ACTIVE = np.ones((2, 4, 5), int)
ACTIVE[:, 3, 4] = ACTIVE[1, 0, 4] = 0


def layered_grid():
    return hf.Grid((5, 4, 2), WIDTHS, ORIGIN, top=TOP, bottom=BOTTOM)


def layered():
    """Two sloping layers with every kind of stress. The upper one is dry in the east."""
    flow = {
        "active": ACTIVE,
        "water_table": "newton",
        "recharge": 1e-4,
        "wells": [{"position": [512055.0, 5403015.0, 5.0], "rate": -20.0}],
        "fixed_heads": [{"cells": [[0, 3, 0]], "head": 16.0}],
        "general_heads": [{"cells": [[4, 0, 0]], "head": 15.0, "conductance": 4.0}],
        "rivers": [
            {"name": "Müritz", "cells": [[0, 0, 1], [0, 1, 1]], "stage": 17, "bottom": 15, "conductance": 30},
            {"cells": [[1, 3, 0]], "stage": 14.0, "bottom": 13.0, "conductance": 2.0},
        ],
        "drains": [{"cells": [[3, 2, 0]], "elevation": 14.5, "conductance": 3.0}],
    }
    return {
        "realizations": 3,
        "units": {"length": "m", "time": "d"},
        "grid": {"cells": [5, 4, 2], "spacing": WIDTHS, "origin": ORIGIN, "top": TOP, "bottom": BOTTOM},
        "field": FIELD,
        "flow": flow,
        "observations": {"points": [[512020.0, 5403010.0, 5.0]]},
        "output": {"save": ["head", "log_conductivity", "saturation"]},
    }


def run(study, path, changes=(), **options):
    """The variables of the result, by name."""
    hf.run_study(study, path, changes=changes, quiet=True, **options)
    with hf.open_result(path) as result:
        return {name: result[name][...] for name in result.names}
