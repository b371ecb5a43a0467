"""Advection and the random walk, each beside a plain scalar loop in Numba; and a site beside a box."""

import math

import numpy as np

import hpcfield as hf
from hpcfield.jit.decorators import kernel
from scaling_studies.benchmarks import plain_walk
from scaling_studies.benchmarks.harness import Row, in_turns, require

POROSITY = 0.3
# For each axis and cell crossed: the velocity, a logarithm, an exponential and their quotients.
FLOPS_PER_AXIS = 80
# For each axis and jump: a drift, a normal number and a uniform one, the ray and its bridge.
FLOPS_PER_JUMP = 40 + 65 + 20 + 25


@kernel(inline=True)
def _level(low: float, high: float) -> bool:
    return abs(high - low) <= 1e-4 * max(abs(low), abs(high))


@kernel(inline=True)
def _time_to_face(offset: float, low: float, high: float) -> float:
    velocity = low + (high - low) * offset
    end, distance = (high, 1.0 - offset) if velocity > 0 else (low, -offset)
    if velocity * end <= 0:
        return math.inf
    if _level(low, high):
        return distance / low
    return math.log(end / velocity) / (high - low)


@kernel(inline=True)
def _moved(offset: float, low: float, high: float, time: float) -> float:
    velocity = low + (high - low) * offset
    if _level(low, high):
        return offset + low * time
    return offset + velocity * (math.exp((high - low) * time) - 1.0) / (high - low)


@kernel
def scalar_pollock(along_x: np.ndarray, along_y: np.ndarray, points: np.ndarray, times: np.ndarray) -> int:
    """Travel times across unit cells, one particle after another. Returns the number of cells crossed."""
    crossed = 0
    for particle in range(len(points)):
        i, j = int(points[particle, 0]), int(points[particle, 1])
        x, y, time = points[particle, 0] - i, points[particle, 1] - j, 0.0
        while 0 <= i < along_y.shape[1] and 0 <= j < along_x.shape[0]:
            west, east, south, north = along_x[j, i], along_x[j, i + 1], along_y[j, i], along_y[j + 1, i]
            time_x, time_y = _time_to_face(x, west, east), _time_to_face(y, south, north)
            time += min(time_x, time_y)
            if time == math.inf:
                break
            if time_x <= time_y:
                y = _moved(y, south, north, time_x)
                i, x = (i + 1, 0.0) if west + (east - west) * x > 0 else (i - 1, 1.0)
            else:
                x = _moved(x, west, east, time_y)
                j, y = (j + 1, 0.0) if south + (north - south) * y > 0 else (j - 1, 1.0)
            crossed += 1
        times[particle] = time * POROSITY
    return crossed


def _flow(cells: tuple[int, ...]) -> hf.Flow:
    grid = hf.Grid(cells)
    model = hf.Exponential(dim=len(cells), variance=1.0, scale=10.0)
    return hf.solve_flow(grid, hf.CirculantEmbedding(model).draw(seed=1).on(grid), gradient=0.01)


def _advection(side: int, particles: int) -> Row:
    flow = _flow((side, side))
    points = hf.inject(flow, particles, seed=1)
    points = points[np.argsort(points[:, 1])]  # neighbours in turn, which suits the peer's cache
    times = np.empty(particles)
    (peer_seconds, crossed), (seconds, tracks) = in_turns(
        lambda: scalar_pollock(*flow.flux, points, times), lambda: hf.track(flow, points, POROSITY)
    )
    difference = np.abs(tracks.exit_time / times - 1).max()
    require(difference < 1e-5, f"travel times differ by {difference:.1e}")
    return Row(
        f"advection, {particles} particles across {side}²",
        seconds,
        peer="scalar Numba Pollock loop",
        peer_seconds=peer_seconds,
        target=4.0,
        flops=2 * FLOPS_PER_AXIS * crossed,
        note=f"{1e9 * seconds / crossed:.0f} ns a cell crossed; times agree to {difference:.0e}",
    )


def _streamline_spreading(side: int, particles: int) -> Row:
    flow = _flow((side, side))
    points = hf.inject(flow, particles, seed=1)
    (peer_seconds, plain), (seconds, spread) = in_turns(
        lambda: hf.track(flow, points, POROSITY),
        lambda: hf.track(flow, points, POROSITY, streamline_dispersivity=0.1),
    )
    ratios = spread.exit_time / plain.exit_time
    require(abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(particles), "mean travel times differ")
    return Row(
        f"spreading along streamlines, {particles} particles across {side}²",
        seconds,
        peer="advection alone",
        peer_seconds=peer_seconds,
        target=0.5,
    )


def _random_walk(cells: tuple[int, ...], particles: int, dispersivity: float) -> Row:
    """The dispersivity is the longitudinal one, in cells; the transverse is a tenth of it."""
    flow, lengths = _flow(cells), (dispersivity, dispersivity / 10)
    points = hf.inject(flow, particles, seed=1)
    (peer_seconds, times), (seconds, tracks) = in_turns(
        lambda: plain_walk.exit_times(flow, points, POROSITY, *lengths),
        lambda: hf.track(flow, points, POROSITY, dispersivity=lengths),
        repeats=2,
    )
    require(tracks.status_counts == {"exited": particles}, f"the walk ended as {tracks.status_counts}")
    differences = (tracks.exit_time - times) / times.mean()
    difference, error = differences.mean(), differences.std() / math.sqrt(particles)
    require(abs(difference) < 0.01 + 4 * error, f"mean travel times differ by {difference:.1%}")
    steps, crossed = int(tracks.steps.sum()), int(hf.track(flow, points, POROSITY).steps.sum())
    return Row(
        f"random walk, {particles} across {'×'.join(map(str, cells))}, dispersivity {dispersivity:g} cell",
        seconds,
        peer="plain Numba walk",
        peer_seconds=peer_seconds,
        target=4.0,
        flops=len(cells) * (FLOPS_PER_AXIS * crossed + FLOPS_PER_JUMP * (steps - crossed)),
        note=f"{steps / particles / cells[0]:.1f} steps a cell of length; "
        f"mean travel times differ by {100 * difference:.1f} ± {100 * error:.1f} %",
    )


def _site(side: int, particles: int, dispersivity: float) -> Row:
    """Graded columns under four warped layers and a water table, beside equal cells, step for step."""
    box = _flow((side, side, 4))
    widths, waves = np.geomspace(0.5, 2.0, side), np.sin(np.linspace(0, 12, side))
    *bottom, top = np.reshape([0, 1, 2, 3, 6], (5, 1, 1)) + 0.2 * np.outer(waves, waves)
    grid = hf.Grid(box.grid.cells, (widths, widths), top=top, bottom=bottom)
    model = hf.Exponential(dim=3, variance=1.0, scale=10.0)
    site = hf.solve_flow(
        grid,
        hf.CirculantEmbedding(model).draw(seed=1).on(box.grid),
        boundaries={"x_low": hf.FixedHead(5.0), "x_high": hf.NoFlow()},
        rivers=[hf.River([(side - 1, row, 3) for row in range(side)], 4.0, 10.0, 3.5)],
        water_table=hf.WaterTable(),
    )
    lengths = (dispersivity, dispersivity / 10) if dispersivity else None
    in_box, at_site = (hf.inject(flow, particles, seed=1) for flow in (box, site))
    (peer_seconds, plain), (seconds, tracks) = in_turns(
        lambda: hf.track(box, in_box, POROSITY, dispersivity=lengths),
        lambda: hf.track(site, at_site, POROSITY, dispersivity=lengths),
        repeats=2,
    )
    require((tracks.exit_river == 0).all(), f"the river took only {(tracks.exit_river == 0).mean():.1%}")
    steps = int(tracks.steps.sum())
    return Row(
        f"{'random walk' if lengths else 'advection'} at a site, {particles} across {side}×{side}×4",
        seconds,
        peer="as many steps in equal cells",
        peer_seconds=peer_seconds * steps / int(plain.steps.sum()),
        note=f"{1e9 * seconds / steps:.0f} ns a step",
    )


def run(quick: bool) -> list[Row]:
    if quick:
        boxes = [_advection(256, 2000), _streamline_spreading(256, 2000), _random_walk((128, 64), 500, 0.1)]
        return [*boxes, _site(32, 500, 0.0)]
    return [
        _advection(1024, 10_000),
        _streamline_spreading(1024, 10_000),
        _random_walk((256, 256), 2000, 0.1),
        _random_walk((256, 256), 2000, 1.0),
        _random_walk((64, 64, 64), 10_000, 0.1),
        _random_walk((64, 64, 64), 2000, 1.0),
        _site(256, 10_000, 0.0),
        _site(256, 2000, 0.1),
    ]
