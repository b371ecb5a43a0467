"""The coarsest level, which one rank factorises."""

import numpy as np

from hpcfield.flow.linear import banded
from hpcfield.flow.linear.algebraic.graph import Links
from hpcfield.flow.linear.cycle.opcodes import BLANK_LEVEL
from hpcfield.flow.linear.system import Faces, Shape
from hpcfield.jit.pointers import address


class DirectLevel:
    """`natural` takes its load and returns its answer. It is empty on the other ranks."""

    def __init__(self, shape: Shape, order: banded.Numbering | None) -> None:
        self.natural, self.record = np.zeros(shape), dict(BLANK_LEVEL)
        if order is None:
            return
        self._order, self._network = order, order.network()
        self._values, links = np.zeros(self.natural.size + order.band), address(self._network)
        self.record.update(
            vectors=address(self._values),
            conductances=links,
            borders=links + 8 * order.band * self._values.size,
            natural=address(self.natural),
            nodes=address(order.nodes),
            length=self.natural.size,
            band=order.band,
        )

    @classmethod
    def of_graph(cls, links: Links) -> "DirectLevel":
        count = links.leaks.size
        nodes = np.repeat(np.arange(count), np.diff(links.starts))
        band = int((links.ends - nodes).max(initial=1))
        places = np.where(links.ends > nodes, nodes * band + links.ends - nodes - 1, -1)
        level = cls((count,), banded.Numbering(np.arange(count), places, band))
        level.fill((links.weights,), links.leaks)
        return level

    def fill(self, faces: Faces, diagonal: np.ndarray | None) -> None:
        self._faces = faces
        if self.natural.size:
            nodes, places, band = self._order
            if diagonal is not None:
                places, faces = np.append(places, band * self._values.size + nodes), (*faces, diagonal)
            banded.factorise(places, np.concatenate(faces, axis=None), self._network, band)

    def fill_diagonal(self, diagonal: np.ndarray) -> None:
        self.fill(self._faces, diagonal)
