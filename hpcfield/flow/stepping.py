"""The flow solver as a run through time needs it: with stresses that change, and heads that it keeps."""

from typing import Any

from hpcfield.flow.general.equations import Case, Equations
from hpcfield.flow.solver import FlowSolver


class Stepper(FlowSolver):
    """Takes the arguments of FlowSolver, but asks for no steady state until one is solved. Collective.

    After `set_conductivity`, call `start` and `converge` of its `equations`.
    """

    _stepping = True

    @property
    def equations(self) -> Equations:
        assert self._equations is not None
        return self._equations

    def set_conductivity(self, log_k: Any) -> None:
        """Take a field, and return to the solver's own stresses."""
        super().set_conductivity(log_k)
        self._changes: dict[str, Any] = {}
        self.equations.set_case(self._case)

    def case(self, **changes: Any) -> Case:
        """The solver's own stresses with some changed. It serves `equations.set_case` in any field."""
        return self._changed(**changes)

    def set_stresses(self, **changes: Any) -> None:
        """Change some stresses. None keeps the last ones, and boundaries change face by face."""
        changes = {name: value for name, value in changes.items() if value is not None}
        if "boundaries" in changes:
            changes["boundaries"] = {**self._changes.get("boundaries", {}), **changes["boundaries"]}
        self._changes |= changes
        self.equations.set_case(self.case(**self._changes))
