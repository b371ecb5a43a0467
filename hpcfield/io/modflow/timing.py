"""The stress periods of a model: the package TDIS, and the PERIOD blocks of STO."""

from dataclasses import replace

from hpcfield.errors import InputError
from hpcfield.flow.transient.periods import Period
from hpcfield.io.modflow.package import Package


def read_periods(tdis: Package, sto: Package | None) -> list[Period]:
    """The periods, with no stresses. They are steady without STO, and transient until it says otherwise."""
    rows, count = tdis.rows("PERIODDATA"), tdis.count("NPER")
    if len(rows) != count:
        raise tdis.error(f"NPER is {count}, but PERIODDATA has {len(rows)} rows")
    periods, steady = [], sto is None
    for number, line in enumerate(rows, 1):
        if sto is not None and (block := sto.periods.get(number)):
            words = " ".join(word.upper() for each in block.lines for word in each.words)
            if block.binary or words not in ("STEADY-STATE", "TRANSIENT", ""):
                raise block.begin.error(f"a period is STEADY-STATE or TRANSIENT, not {words:.60}")
            steady = words == "STEADY-STATE" if words else steady
        length, steps, growth = line.value(0, "PERLEN"), line.integer(1, "NSTP"), line.value(2, "TSMULT")
        try:
            period = Period(length, steady=steady)
            periods.append(period if steady and count == 1 else replace(period, steps=steps, growth=growth))
        except InputError as error:
            raise line.error(str(error)) from None
    return periods
