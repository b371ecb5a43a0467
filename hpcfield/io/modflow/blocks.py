"""The files of a MODFLOW 6 simulation, as blocks of lines."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from hpcfield.errors import InputError
from hpcfield.io.text.decode import file_size, read_text
from hpcfield.io.text.numbers import parse_number, shorten

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"(?<![^\s,])(?:({_QUOTED})|(?:#|!|//).*)")
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
_BOUNDARY = re.compile(r"(BEGIN|END)(?![^\s,])", re.IGNORECASE)


class Line(NamedTuple):
    """A line that is not empty, without its comment."""

    path: Path
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        found = _WORD.findall(self.text)
        return [word[1:-1] if len(word) > 1 and word[0] == word[-1] in "'\"" else word for word in found]

    @property
    def keyword(self) -> str:
        return "".join(self.words[:1]).upper()

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {message}")

    def word(self, index: int, what: str) -> str:
        if index >= len(words := self.words):
            raise self.error(f"{what} is missing")
        return words[index]

    def real(self, word: str, what: str) -> float:
        if (value := parse_number(word)) is None or value != value:
            raise self.error(f"{what} must be a number, not {shorten(word)}")
        return value

    def value(self, index: int, what: str) -> float:
        return self.real(self.word(index, what), what)

    def integer(self, index: int, what: str, least: int = 1) -> int:
        if (value := self.value(index, what)) % 1 or not least <= value < 2**31:
            raise self.error(f"{what} must be a whole number from {least}, not {value:g}")
        return int(value)


class Block(NamedTuple):
    """What lies between BEGIN and END. A binary list stands in place of the lines."""

    name: str
    begin: Line
    lines: list[Line]
    binary: Path | None = None


class Folder:
    """The folder of mfsim.nam, from which every path counts. It notes each file that is used."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.files: dict[Path, None] = {}

    def find(self, line: Line, index: int) -> Path:
        """The file that a word names, as Windows would find it: with backslashes, and in any letter case."""
        name = line.word(index, "the name of a file")
        path = self.root
        for part in Path(name.replace("\\", "/")).parts:
            if os.path.isdir(path) and not os.path.exists(path / part):  # noqa: PTH110, PTH112
                alike = sorted(each.name for each in path.iterdir() if each.name.lower() == part.lower())
                if len(alike) > 1:
                    raise line.error(f"{shorten(name)} could mean {' or '.join(alike)}")
                part = alike[0] if alike else part
            path = path / part
        try:
            file_size(path)
        except InputError as error:
            raise line.error(str(error)) from None
        self.files[path] = None
        return path

    def blocks(self, path: Path) -> list[Block]:
        blocks: list[Block] = []
        begin, body = None, list[Line]()
        for line in lines_of(path):
            mark = match[1].upper() if (match := _BOUNDARY.match(line.text)) else ""
            if begin is None:
                if mark != "BEGIN":
                    raise line.error(
                        f"{shorten(line.text)} is outside the blocks of MODFLOW 6 input, which run from "
                        "BEGIN to END; a comment must start with #"
                    )
                begin, name, body = line, line.word(1, "the name of the block").upper(), []
            elif not mark:
                body.append(line)
            elif [word.upper() for word in line.words[:2]] == ["END", name]:
                blocks.append(self._opened(Block(name, begin, body)))
                begin = None
            else:
                break
        if begin is not None:
            raise begin.error(f"no END {name} closes this block; is the file complete?")
        return blocks

    def _opened(self, block: Block) -> Block:
        """The first line of any block may name a file that holds its lines."""
        if not block.lines or (first := block.lines[0]).keyword != "OPEN/CLOSE":
            return block
        path, more = self.find(first, 1), [word.upper() for word in first.words[2:]]
        if not more:
            return block._replace(lines=lines_of(path) + block.lines[1:])
        if more != ["(BINARY)"] or block.name != "PERIOD" or block.lines[1:]:
            raise first.error(f"{' '.join(more)} is not supported here")
        return block._replace(lines=[], binary=path)


def uncommented(path: Path) -> str:
    text = read_text(path)
    return _COMMENT.sub(r"\1", text) if any(mark in text for mark in ("#", "!", "//")) else text


def lines_of(path: Path) -> list[Line]:
    rows = enumerate(map(str.strip, uncommented(path).split("\n")), 1)
    return [Line(path, number, text) for number, text in rows if text.strip(", \t")]
