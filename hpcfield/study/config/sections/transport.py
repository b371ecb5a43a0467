"""The keys that describe particles and contaminants."""

from typing import Annotated, Any

from hpcfield.study.config.sections.base import RISING, Items, Number, Section, key

CONCENTRATION_TIMES = 100  # the steps up to contaminant.until


# fmt: off
class TransportSection(Section):
    porosity: Any = key(..., "The effective porosity, above 0 and at most 1. A property of cells.")
    particles: int | None = key(None, "The number of particles to release.")
    injection: str = key("flux", 'Release them in proportion to the flow, or with `"uniform"` evenly.')
    source: dict[str, Any] | None = key(None, "Where to release them: a box or point [L] such as `{ x = 5, "
                                        "y = [2, 8] }`, or `{ well = 0 }`. By default, where water enters.")
    points: Any = key(None, "In place of the three keys above, a list of starting points [L], or a table: "
                      '`{ file = "wells.csv", coordinates = ["x", "y"] }`.')
    times: Items[Number] = key([], "The rising times at which to measure the plume [T].")
    planes: Annotated[Items[Number], RISING] = key([], "The rising places of planes that note arrivals [L].")
    plane_axis: str = key("x", "The axis that is normal to those planes. z needs flat, confined layers.")
    dispersivity: Any = key(None, "A list of the longitudinal, the transverse and optionally the vertical "
                            "transverse dispersivity [L]. Each is a property of cells.")
    diffusion: Any = key(0.0, "The diffusion coefficient in the pore water [L²/T]. A property of cells.")
    retardation: Any = key(1.0, "The factor by which sorption slows the solute. A property of cells.")
    decay: Number = key(0.0, "The rate of first-order decay [1/T].")
    backward: bool = key(False, "Whether to go against the flow. This needs `source` or `points`.")
    max_time: Number | None = key(None, "The time at which particles stop [T].")
    max_steps: int | None = key(None, "The number of steps after which a particle is given up.")
    step_factor: Number = key(1.0, "A factor of at most 1 on the random walk's automatic step.")
    weak_wells: str = key("share", "A well, river, drain or head that takes part of its cell's water takes "
                          'that share of the particles; with `"capture"` it takes all, and with `"pass"` '
                          "none, as when MODPATH passes through weak sinks.")
    outlet: str = key("absorbing", "A random walk leaves when it touches an outflow face, or with "
                      '`"advective"` only when the water carries it out.')
    pathlines: Annotated[Items[int], RISING] = key([], "The particles whose paths are kept, rising from 0.")
    pathline_vertices: int = key(512, "The most points that are kept of each path.")
    capture_times: Items[Number] | None = key(None, "The rising travel times [T] for which a pumping well "
                                              "gets a map of its capture zone. This needs no `particles`.")
    capture_resolution: int | None = key(None, "The particles along each axis of a cell that find those "
                                         "zones; by default 1.")


class ContaminantSection(Section):
    mass_rate: Number = key(..., "What the source releases [M/T]. The particles of `[transport]` place it.")
    period: Items[Number] = key([0.0], "The start and the end of the release [T], or the start alone.")
    until: Number | None = key(None, f"Wells and planes get concentrations in {CONCENTRATION_TIMES} "
                               "equal steps from 0 to this time [T].")
    times: Items[Number] = key([], "In place of `until`, the rising times of those concentrations [T].")
    map_times: Items[Number] = key([], "The rising times of maps of concentration [T].")
    limit: Number | None = key(None, "The concentration [M/L³] whose probability of being passed is found.")
# fmt: on
