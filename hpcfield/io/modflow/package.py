"""One file of a simulation, with every block and keyword checked against the list of what is supported."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpcfield.errors import InputError
from hpcfield.io.modflow import definitions, values
from hpcfield.io.modflow.blocks import Block, Folder, Line
from hpcfield.io.modflow.values import Array

_KEYED = ("OPTIONS", "DIMENSIONS", "TIMING")
_MOST_LISTED = 40


class Refusals(list[str]):
    """All that is wrong with a model, so that its user can mend it in one go."""

    def add(self, line: Line, message: str) -> None:
        self.append(str(line.error(message)))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.append(str(error))

    def raise_any(self, path: Path) -> None:
        if found := [text.removeprefix(f"{path.parent}/") for text in dict.fromkeys(self)]:
            more = [f"and {len(found) - _MOST_LISTED} more"] if len(found) > _MOST_LISTED else []
            listed = [f"the MODFLOW model {path} cannot be used:", *found[:_MOST_LISTED], *more]
            raise InputError("\n  ".join(listed))


class Package:
    """The blocks of a file. What cannot be honoured goes to `refusals`."""

    def __init__(self, folder: Folder, kind: str, path: Path, refusals: Refusals, name: str = "") -> None:
        self.folder, self.kind, self.path, self.name = folder, kind, path, name
        self.keywords: dict[str, Line] = {}
        self.refused: set[str] = set()
        self.auxiliary: list[str] = []
        self.arrays: dict[str, Array] = {}
        self.blocks: dict[str, Block] = {}
        self.periods: dict[int, Block] = {}  # by their numbers, from 1
        for block in folder.blocks(path):
            with refusals.collecting():
                self._take(block, refusals)

    def _take(self, block: Block, refusals: Refusals) -> None:
        if block.name not in definitions.HONOURED[self.kind]:
            raise block.begin.error(f"the block {block.name:.40} is not known in {self.kind} input")
        if block.name == "PERIOD":
            number, last = block.begin.integer(2, "the number of the period"), max(self.periods, default=0)
            if number <= last:
                raise block.begin.error(f"PERIOD {number} follows PERIOD {last}, but the numbers must rise")
            self.periods[number] = block
        elif self.blocks.setdefault(block.name, block) is not block:
            refusals.add(block.begin, f"the block {block.name} is given twice")
        if block.name == "GRIDDATA":
            self.arrays = values.arrays_in(block)
            for name, array in self.arrays.items():
                if reason := definitions.refusal(self.kind, block.name, name):
                    refusals.add(array.title, reason)
        for line in block.lines if block.name in _KEYED else ():
            with refusals.collecting():
                self._take_keyword(block.name, line)

    def _take_keyword(self, block: str, line: Line) -> None:
        keyword = "AUXILIARY" if line.keyword == "AUX" else line.keyword
        if reason := definitions.refusal(self.kind, block, keyword):
            self.refused.add(keyword)
            raise line.error(reason)
        more = [word.upper() for word in line.words[1:]]
        item = definitions.items(self.kind).get(keyword)
        if keyword == "AUXILIARY":
            self.auxiliary += more
        elif more[:1] == ["FILEIN"]:
            self.folder.blocks(self.folder.find(line, 2))
        elif item and item.type == "KEYWORD" and more[:1] not in ([], ["UNDER_RELAXATION"], ["FILEOUT"]):
            raise line.error(f"{' '.join(more):.60} is not supported after {keyword}")
        earlier = self.keywords.setdefault(keyword, line)
        if keyword != "AUXILIARY" and earlier.text.upper().split() != line.text.upper().split():
            raise line.error(f"{keyword} is given twice")

    def __contains__(self, keyword: str) -> bool:
        return keyword in self.keywords or keyword in self.arrays

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def line(self, keyword: str) -> Line:
        if keyword not in self.keywords:
            raise self.error(f"{keyword} is missing")
        return self.keywords[keyword]

    def number(self, keyword: str) -> float:
        """The value of an option, which is 0 if it is left out."""
        return self.line(keyword).value(1, keyword) if keyword in self else 0.0

    def count(self, keyword: str) -> int:
        return self.line(keyword).integer(1, keyword)

    def unit(self, keyword: str, symbols: dict[str, str]) -> str | None:
        word = self.line(keyword).word(1, "the unit").upper() if keyword in self else "UNKNOWN"
        if word not in (*symbols, "UNKNOWN", "UNDEFINED"):
            raise self.line(keyword).error(f"{keyword} must be one of {', '.join(symbols)}, not {word:.40}")
        return symbols.get(word)

    def rows(self, block: str) -> list[Line]:
        return self.blocks[block].lines if block in self.blocks else []

    def array(self, name: str, cells: tuple[int, ...]) -> np.ndarray:
        """An array of GRIDDATA in a model of `cells` (layers, rows, columns)."""
        if name not in self.arrays:
            raise self.error(f"the array {name} is missing")
        item = definitions.items(self.kind)[name]
        shape = definitions.shape_of(item, cells)
        return values.read_array(self.folder, self.arrays[name], shape, item.type == "INTEGER")

    def require(self, good: np.ndarray, array: np.ndarray, rule: str) -> None:
        """Name the first cell that breaks a rule."""
        if not good.all():
            cell = np.argwhere(~good)[0]
            raise self.error(f"{rule}, but is {array[*cell]:.10g} in {values.describe(cell)}")
