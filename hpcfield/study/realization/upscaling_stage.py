"""The stage that gives blocks of cells a conductivity, and solves the study's flow on them."""

from collections.abc import Iterator

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.solve import flow_memory
from hpcfield.flow.solver import FlowSolver
from hpcfield.flow.stresses import KINDS
from hpcfield.flow.upscaling import check_upscaling, coarse_grid, upscale
from hpcfield.grid import AXES
from hpcfield.study.realization.outputs import Coordinate, Outcome, Output
from hpcfield.study.realization.stage import Setup, Stage

_SOLVED = "[flow] and upscaling.solve"


class UpscalingStage(Stage):
    """Leaves `outcome.coarse`, and `outcome.coarse_flow` if there is a flow to solve."""

    # fmt: off
    OUTPUTS = (
        Output("coarse_log_conductivity", "axis coarse_grid", "ln K of blocks, along each axis", "1",
               lambda o: o.cells(np.array(o.coarse.log_k), o.coarse.grid)),
        Output("coarse_head", "coarse_grid", "hydraulic head in blocks", "L",
               lambda o: o.cells(o.coarse_flow.head, o.coarse.grid), needs=_SOLVED),
        Output("coarse_effective_conductivity", "", "effective conductivity of the blocks", "L T-1",
               lambda o: o.coarse_flow.effective_conductivity, needs=_SOLVED),
    )
    # fmt: on
    least_memory = staticmethod(flow_memory)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        table, flow = setup.study.upscaling, setup.study.flow
        assert table
        check_upscaling(table.method, table.exponent)
        if setup.study.modflow:
            raise InputError("cannot be combined with [modflow]")
        self.grid.require_equal_cells("upscaling")
        if flow and flow.active:
            raise InputError("blocks take every cell's conductivity, so flow.active must be left out")
        self._coarse = coarse_grid(self.grid, table.block)
        self._options = table.given("block", "method", "exponent")
        self._ratio = flow.vertical_ratio if flow else 1.0
        self.has = {_SOLVED: flow and table.solve}
        if self.has[_SOLVED]:
            options = setup.stages["flow"].options | {"vertical_ratio": 1.0}  # the blocks contain it
            options.pop("initial_head", None)
            for key in (key for key in (*KINDS, "water_table") if options.get(key)):
                raise InputError(f"flow.{key} cannot be carried to the blocks; set solve = false")
            if isinstance(options.get("recharge"), np.ndarray | list):
                raise InputError("a map of recharge cannot be carried to the blocks; set solve = false")
            self._solver = FlowSolver(self._coarse, **options)
            self._solver.check()

    def coordinates(self) -> Iterator[Coordinate]:
        for axis, a in enumerate(AXES[: self.grid.dim]):
            yield Coordinate(f"coarse_{a}", self._coarse.centres(axis), f"{a} of block centres", "L", a)

    def run(self, outcome: Outcome) -> None:
        outcome.coarse = upscale(self.grid, outcome.log_k, vertical_ratio=self._ratio, **self._options)
        if self.has[_SOLVED]:
            outcome.coarse_flow = self._solver.solve_once(outcome.coarse.log_k)
