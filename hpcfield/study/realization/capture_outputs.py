"""What the transport stage leaves of capture zones, and of the sinks and faces that took its particles."""

from typing import Any

from hpcfield.study.realization.outputs import Output, flags
from hpcfield.transport.result import EXIT_FACES, SINKS

CAPTURE_TIMES = "transport.capture_times"
SINK_KEYS = {f"{kind}s": f"flow.{kind}s" for kind in SINKS[1:]}


def _taken_by(kind: str) -> Output:
    name, description = f"exit_{kind}", f"number of the {kind.replace('_', ' ')} that took the particle"
    more: dict[str, Any] = {"needs": SINK_KEYS[f"{kind}s"], "dtype": "i4", "at_sites": True}
    return Output(name, "particle", description, "", lambda o: getattr(o.tracks, name), "exits", **more)


# fmt: off
EXIT_OUTPUTS = (
    Output("exit_well", "particle", "number of the well that took the particle", "",
           lambda o: o.tracks.exit_well, "exits", dtype="i4"),
    Output("exit_face", "particle", "face by which the particle left", "", lambda o: o.tracks.exit_face,
           "exits", dtype="i1", attributes=flags(dict(enumerate(EXIT_FACES)))),
    *map(_taken_by, SINKS[1:]),
)
ZONE_OUTPUTS = (
    Output("capture_volume", "well capture_time", "volume of the capture zone, which in 2-D is its area", "V",
           lambda o: o.zones.volume, needs=CAPTURE_TIMES),
    Output("capture_reach", "well capture_time", "how far the zone extends from its well, in plan", "L",
           lambda o: o.zones.reach, needs=CAPTURE_TIMES),
    Output("capture_zone", "well capture_time grid", "share of the cell that the well takes in time", "1",
           lambda o: o.cells(o.zones.share), "capture_zone", needs=CAPTURE_TIMES),
    Output("capture_probability", "well capture_time grid", "probability of capture within the time",
           "1", lambda o: o.cells(o.zones.share), needs=CAPTURE_TIMES, only_mapped=True),
)
# fmt: on
