"""Random sites, and MODFLOW's equations for them written out cell by cell."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import ndimage

import hpcfield as hf

SIDES = [f"{axis}_{end}" for axis in "xyz" for end in ("low", "high")]


def random_site(seed, form=None, most=6):
    """A grid, ln K by axis, and the solver's options. With a form, some of its cells dry."""
    rng = np.random.default_rng([seed, len(form or "")])
    dim = 3 if form else rng.choice([1, 2, 3, 3])
    cells = [*rng.integers(3, most + 1, 2), rng.integers(1, 4)][:dim]
    shape, spacing = cells[::-1], [rng.uniform(5, 40, n) if rng.random() < 0.8 else 20.0 for n in cells]
    if dim == 3 and (form or rng.random() < 0.7):
        surfaces = np.cumsum(rng.uniform(3, 8, (cells[2] + 1, *shape[1:])), axis=0)
        surfaces = 100 + 20 * (surfaces - 5) / (cells[2] * 5.5)
        grid = hf.Grid(cells, spacing[:2], top=surfaces[-1], bottom=surfaces[:-1])
    else:
        grid = hf.Grid(cells, spacing)
    labels, _ = ndimage.label(rng.random(shape) > 0.15 * rng.integers(2) * (dim > 1))
    active = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
    places = np.argwhere(active)[:, ::-1]

    def some(count, among=places, replace=True):
        return among[rng.choice(len(among), min(count, len(among)), replace)]

    low = places[places[:, 2] == places[:, 2].min()] if form else places
    fixed = some(rng.integers(1, 4), low, replace=False)
    free = np.array([place for place in places if place.tolist() not in fixed.tolist()]).reshape(-1, dim)
    scale = 1.0 if dim == 3 else 0.1 if dim == 2 else 0.01
    stage = rng.uniform(109, 116, 3)
    options = {
        "active": active,
        "vertical_ratio": rng.choice([1.0, 0.1]),
        "recharge": rng.uniform(0, 2e-3, shape[-2:]) * scale,
        "fixed_heads": [hf.FixedHeadCells(fixed, rng.uniform(110, 115, len(fixed)))] * rng.integers(2),
        "general_heads": [hf.GeneralHead(some(2, low)[[0, -1]], rng.uniform(110, 115, 2), 10 * scale)],
        "rivers": [hf.River(some(3), stage, rng.uniform(0, 9, 3) * scale, stage - 1) for _ in range(2)],
        "drains": [hf.Drain(some(3), rng.uniform(108, 116, 3), 20 * scale)],
        "wells": [hf.Well(at, -rng.uniform(0, 6) * scale) for at in grid.from_cells(some(2, free) + 0.5)],
    }
    if rng.random() < 0.4:
        options["boundaries"] = {"x_low": hf.FixedHead(112.0), "x_high": hf.FixedFlux(0.002)}
    if dim > 1 and rng.random() < 0.25:
        options["sides"] = "periodic"
        options["boundaries"] = options.get("boundaries", {}) | {
            side: hf.NoFlow() for side in SIDES[4 : 2 * dim]
        }
    if form:
        convertible = rng.random(shape) < rng.choice([0.8, 1.0])
        options["water_table"] = hf.WaterTable(convertible, form, rng.choice([None, 0.6]))
        options["initial_head"] = 140.0
    return grid, [rng.normal(1, 1, shape) for _ in range(dim)], options


def on_ranks(comm, grid, log_k, options):
    """The same site, decomposed."""
    grid, options = grid.with_comm(comm), dict(options)
    if "active" in options:
        options["active"] = options["active"][grid.block]
    if (table := options.get("water_table")) and np.ndim(table.convertible):
        options["water_table"] = replace(table, convertible=table.convertible[grid.block])
    return grid, [each[grid.block] for each in log_k], options


class Dense:
    """Cells are tuples [z, y, x]. A cell whose head is NaN takes no part."""

    def __init__(self, grid, log_k, options):
        self.grid, self.options, self.table = grid, options, options.get("water_table")
        self.k = np.exp(log_k[::-1]) * np.reshape(
            [options["vertical_ratio"], 1, 1][: grid.dim], (-1, *[1] * grid.dim)
        )
        self.sides = [np.broadcast_to(grid.block_widths(a), grid.shape) for a in range(grid.dim)][::-1]
        self.fixed = {
            tuple(cell[::-1]): head
            for each in options["fixed_heads"]
            for cell, head in zip(each.cells, each.head, strict=True)
        }

    def share(self, cell, head):
        if not (self.table and self.table.convertible[cell]):
            return 1.0
        x = np.clip((head - self.grid.surfaces[cell]) / self.sides[0][cell], 0, 1)
        if self.table.form == "standard":
            return x
        if min(x, 1 - x) > 1e-6:
            return (x - 0.5e-6) / (1 - 1e-6)
        corner = min(x, 1 - x) ** 2 / 2e-6 / (1 - 1e-6)
        return corner if x < 0.5 else 1 - corner

    def area(self, cell, axis):
        return np.prod([side[cell] for a, side in enumerate(self.sides) if a != axis])

    def conductance(self, axis, halves, upstream):
        """Through some half cells in series; `halves` and `upstream` are (cell, head)."""
        standard = self.table and self.table.form == "standard"
        resistance = 0.0
        for cell, head in halves:
            wet = self.share(cell, head) if standard and axis else 1.0
            resistance += self.sides[axis][cell] / 2 / (self.k[axis][cell] * self.area(cell, axis) * wet)
        return (self.share(*upstream) if axis and not standard else 1.0) / resistance

    def links(self, h):
        """(axis, low cell, high cell, conductance)."""
        grid = self.grid
        for axis, cell in itertools.product(range(grid.dim), np.ndindex(grid.shape)):
            wraps = self.options.get("sides") == "periodic" and axis == grid.dim - 2
            other = tuple((i + (a == axis)) % grid.shape[a] for a, i in enumerate(cell))
            if (other[axis] or wraps) and np.isfinite(h[cell] + h[other]):
                halves = (cell, h[cell]), (other, h[other])
                yield axis, cell, other, self.conductance(axis, halves, max(halves, key=lambda pair: pair[1]))

    def terms(self, h):
        """(name, cell, rate, conductance), for an inflow of rate − conductance × head."""
        grid, options = self.grid, self.options
        for each in options["general_heads"]:
            for cell, head, c in zip(each.cells, each.head, each.conductance, strict=True):
                yield "general_heads", tuple(cell[::-1]), c * head, c
        for each in options["rivers"]:
            for (*cell,), stage, c, bed in zip(
                each.cells[:, ::-1], each.stage, each.conductance, each.bottom, strict=True
            ):
                yield "rivers", tuple(cell), *((c * stage, c) if h[*cell] > bed else (c * (stage - bed), 0))
        for each in options["drains"]:
            for (*cell,), level, c in zip(each.cells[:, ::-1], each.elevation, each.conductance, strict=True):
                yield "drains", tuple(cell), *((c * level, c) if h[*cell] > level else (0, 0))
        for well in options["wells"]:
            cell, rate, slope = tuple(grid.to_cells([well.position])[0, ::-1].astype(int)), well.rate, 0
            if self.table and self.table.reduce_pumping and self.table.convertible[cell]:
                reach = self.table.reduce_pumping * self.sides[0][cell]
                x = np.clip((h[cell] - grid.surfaces[cell]) / reach, 0, 1)
                rate, slope = rate * (3 * x**2 - 2 * x**3), -rate * 6 * x * (1 - x) / reach
            yield "wells", cell, rate + slope * h[cell], slope
        for cell, rate in np.ndenumerate(options["recharge"]):
            if grid.dim == 3:
                active = options["active"][:, *(column := cell[-2:])]
                cell = cell if len(cell) == 3 else (max(np.flatnonzero(active), default=0), *column)
                falls = active[cell[0]] and not (self.table and self.table.fixed_recharge)
                while falls and np.isnan(h[cell]) and cell[0] and active[cell[0] - 1]:
                    cell = (cell[0] - 1, *column)
            yield "recharge", cell, rate * np.prod([side[cell] for side in self.sides[-2:]]), 0
        if "x_low" in options.get("boundaries", ()):
            for row in np.ndindex(grid.shape[:-1]):
                cell, axis, level = (*row, 0), grid.dim - 1, options["boundaries"]["x_low"].head
                c = self.conductance(axis, [(cell, h[cell])], (cell, max(level, h[cell])))
                yield "x_low", cell, c * level, c
                cell = (*row, grid.shape[-1] - 1)
                yield "x_high", cell, options["boundaries"]["x_high"].flux * self.area(cell, axis), 0

    def acting(self, h):
        return (term for term in self.terms(h) if np.isfinite(h[term[1]]) and term[1] not in self.fixed)

    def picard(self, steps=400):
        """The heads by MODFLOW's plain iteration, in which cells dry for good; None if it does not settle."""
        h, number = (
            np.where(self.options["active"], 140.0, np.nan),
            np.arange(self.grid.size).reshape(self.grid.shape),
        )
        for cell, head in self.fixed.items():
            h[cell] = head
        for _ in range(steps):
            matrix, load = np.diag(np.isnan(h).ravel() * 1.0), np.zeros(h.size)
            for _, low, high, c in self.links(h):
                ends = [number[low], number[high]]
                matrix[np.ix_(ends, ends)] += [[c, -c], [-c, c]]
            for _, cell, rate, c in self.acting(h):
                matrix[number[cell], number[cell]] += c
                load[number[cell]] += rate
            for cell, head in self.fixed.items():
                matrix[number[cell]], load[number[cell]] = np.eye(h.size)[number[cell]], head
            if np.linalg.cond(matrix) > 1e12:
                return None
            old, h = h, np.linalg.solve(matrix, load).reshape(h.shape) + 0 * h
            if self.table:
                h[self.table.convertible & (h <= self.grid.surfaces[:-1])] = np.nan
            if np.allclose(h, old, rtol=0, atol=1e-8, equal_nan=True):
                return h
        return None

    def check(self, flow):
        """The cells balance at the flow's heads, and its discharge, exchanges and budget are theirs."""
        h, budget, net = flow.head, {}, np.zeros(self.grid.shape)
        limit = 2e-6 * sum(inflow for inflow, _ in flow.budget.values()) + 1e-12

        def count(name, inflow):
            budget[name] = budget.get(name, 0) + np.array([max(inflow, 0), max(-inflow, 0)])

        for axis, low, high, c in self.links(h):
            passing = c * (h[low] - h[high])
            net[low], net[high] = net[low] - passing, net[high] + passing
            if axis or self.grid.dim < 3 or np.isfinite(h[high]):
                assert abs(flow.discharge[-1 - axis][high] - passing) < limit
            if (low in self.fixed) != (high in self.fixed):
                count("fixed_heads", passing if low in self.fixed else -passing)
        for name, cell, rate, c in self.acting(h):
            net[cell] += rate - c * h[cell]
            count(name, rate - c * h[cell])
        for cells, rates in flow.exchanges.get("fixed_heads", ()):
            net.ravel()[cells] += rates
        assert all(h[cell] == head for cell, head in self.fixed.items())
        assert abs(net).max() < limit
        for name in {*budget, *flow.budget}:
            assert abs(np.array(flow.budget[name]) - budget.get(name, 0)).max() < limit, name
        # Each cell balances in the result's own terms too.
        net = -sum(np.diff(each, axis=-1 - a) for a, each in enumerate(flow.discharge))
        net += 0 if flow.recharge is None else flow.recharge * self.grid.block_volumes()
        for cells, rates in itertools.chain(flow.by_well, *flow.exchanges.values()):
            np.add.at(net.ravel(), cells, rates)
        assert abs(net[np.isfinite(h)]).max() < limit
        assert abs(flow.river_flows.sum() - np.subtract(*flow.budget["rivers"])) < limit
