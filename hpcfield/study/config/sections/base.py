"""What the sections of a study are made of."""

from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import Field


def _rising(values: list[Any]) -> list[Any]:
    if values != sorted(set(values)):
        raise ValueError("must rise")
    return values


T = TypeVar("T")
Items = Annotated[list[T], Field(fail_fast=True)]  # a million bad items would take long to describe
Number = Annotated[float, Field(allow_inf_nan=False)]
RISING = pydantic.AfterValidator(_rising)  # for lists that become coordinates of the result


def key(default: Any, description: str) -> Any:
    """A key of a section, which is required if its default is `...`. The manual prints the description."""
    return Field(default, description=description)


class Section(pydantic.BaseModel):
    """A table of a study."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    def given(self, *names: str) -> dict[str, Any]:
        """Collect those of some keys that have a value.

        Parameters
        ----------
        *names : str
            Keys of this table.

        Returns
        -------
        dict
            The values that are not None, by key.
        """
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
