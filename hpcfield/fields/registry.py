"""The table of generators. A new generator needs its own file and one line here."""

from collections import UserDict
from pkgutil import resolve_name
from typing import Any


class _LazyClasses(UserDict[str, Any]):
    """Method names and their classes. A class is imported when first asked for, to keep start-up short."""

    def __getitem__(self, method: str) -> Any:
        return resolve_name(self.data[method])


#: Each generator's `method`, and its class.
GENERATORS = _LazyClasses(
    randomization="hpcfield.fields.pointwise.randomization:Randomization",
    hybrid="hpcfield.fields.pointwise.hybrid:Hybrid",
    fourier="hpcfield.fields.pointwise.fourier:Fourier",
    wavelet="hpcfield.fields.pointwise.wavelet:Wavelet",
    circulant_embedding="hpcfield.fields.gridded.circulant:CirculantEmbedding",
    fractional_filter="hpcfield.fields.gridded.fractional_filter:FractionalFilter",
    tessellation="hpcfield.fields.facies.tessellation:Tessellation",
    cholesky="hpcfield.fields.cholesky:Cholesky",
)


def generators_for(model: Any) -> list[Any]:
    """The classes of the generators that can draw a model."""
    return [kind for kind in GENERATORS.values() if kind.refusal(model) is None]


def able_names(model: Any) -> str:
    """The names of those classes, for a message."""
    return ", ".join(kind.__name__ for kind in generators_for(model))
