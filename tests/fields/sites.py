"""Small grids of unequal cells, and their geometry worked out without the package."""

import numpy as np

import hpcfield as hf

WIDTHS = [5.0, 10.0, 40.0, 20.0, 7.0], [12.0, 3.0, 30.0, 9.0]
ORIGIN = 1000.0, -50.0
X, Y = (low + np.cumsum(widths) - np.divide(widths, 2) for low, widths in zip(ORIGIN, WIDTHS, strict=True))
_DIP = 0.2 * (X - 1000) + 3 * np.sin(Y / 9)[:, None]
SURFACES = np.array([_DIP, 1.2 * _DIP + 4, 1.3 * _DIP + 6, 1.1 * _DIP + 21])
FLAT = np.broadcast_to(np.array([0.0, 4.0, 5.0, 17.0])[:, None, None], SURFACES.shape)


def layered(surfaces=SURFACES, comm=None, widths=WIDTHS):
    return hf.Grid((5, 4, len(surfaces) - 1), widths, ORIGIN, comm, top=surfaces[-1], bottom=surfaces[:-1])


def table(surfaces=SURFACES, widths=WIDTHS):
    """The same as a study's [grid]."""
    cells = [5, 4, len(surfaces) - 1]
    return {"cells": cells, "spacing": widths, "origin": ORIGIN, "top": surfaces[-1], "bottom": surfaces[:-1]}


def centres(surfaces=SURFACES):
    z = (surfaces[1:] + surfaces[:-1]) / 2
    return np.stack(np.broadcast_arrays(X, Y[:, None], z), axis=-1).reshape(-1, 3)


def covariances(model, first, second):
    return model.covariance((first[:, None] - second)[..., : model.dim])


def assert_law(fields, mean, covariance, errors=5.0):
    """Every mean and covariance of Gaussian fields, within so many standard errors."""
    anomalies, count = np.reshape(fields, (len(fields), -1)) - np.ravel(mean), len(fields)
    variance = np.abs(np.diag(covariance))
    assert (np.abs(anomalies.mean(axis=0)) <= errors * np.sqrt(variance / count) + 1e-6).all()
    spread = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert (np.abs(anomalies.T @ anomalies / count - covariance) <= errors * spread + 1e-6).all()


def kriged(model, cells, points, values, mean=0.0):
    """The mean and covariance of simple kriging."""
    cross = covariances(model, cells, points)
    weights = np.linalg.solve(covariances(model, points, points), cross.T).T
    return mean + weights @ np.subtract(values, mean), covariances(model, cells, cells) - weights @ cross.T


def ensemble(generator, grid, count):
    return np.array([generator.draw(3, n).on(grid) for n in range(count)])
