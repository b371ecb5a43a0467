"""MODFLOW's units, with the symbols that results give them."""

LENGTHS = {"METERS": "m", "CENTIMETERS": "cm", "FEET": "ft"}
TIMES = {"SECONDS": "s", "MINUTES": "min", "HOURS": "h", "DAYS": "d", "YEARS": "year"}

_OTHER_SPELLINGS = {"metre": "m", "centimetre": "cm", "foot": "ft", "sec": "s", "hr": "h"}
_OTHER_SPELLINGS |= dict.fromkeys(("a", "y", "yr"), "year")
_SYMBOLS = {name.lower().removesuffix("s"): symbol for name, symbol in (LENGTHS | TIMES).items()}


def symbol_of(name: str) -> str:
    """The symbol of a unit as a user may spell it, or the name itself if MODFLOW has no such unit."""
    name = name.strip().lower()
    return (_SYMBOLS | _OTHER_SPELLINGS).get(name.removesuffix("s"), name)
