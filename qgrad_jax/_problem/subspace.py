"""Hides fixed variables from the method, so that they cost no evaluations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.checks import is_traced
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Probes, Request
from qgrad_jax._methods.space import Space
from qgrad_jax._problem.scales import Box


@dataclass(frozen=True)
class Subspace:
    """The variables that are free. Hashable, so it can key compilations."""

    mask: bytes

    @classmethod
    def of(cls, box: Box) -> Self | None:
        """None unless some variables, but not all, are known to be fixed."""
        if box.lower is None or is_traced(box.lower, box.upper):
            return None
        free = np.asarray(box.lower < box.upper)
        return cls(free.tobytes()) if free.any() and not free.all() else None

    @cached_property
    def axes(self) -> np.ndarray:
        return np.flatnonzero(np.frombuffer(self.mask, bool)).astype(np.int32)

    def restrict(self, points: Array) -> Array:
        return points[..., self.axes]

    def restrict_region(self, region: Region) -> Region:
        return jax.tree.map(lambda leaf: self.restrict(leaf) if leaf.ndim else leaf, region)

    def embed(self, points: Array, anchor: Array) -> Array:
        """`anchor` has the values of the fixed variables."""
        xp, shape = backend_of(points), (*points.shape[:-1], len(anchor))
        whole = xp.array(xp.broadcast_to(anchor, shape))
        if xp is not np:
            return whole.at[..., self.axes].set(points, unique_indices=True)
        whole[..., self.axes] = points
        return whole

    def embed_request(self, request: Request, anchor: Array) -> Request:
        points, probes, *rest = request
        if probes is not None:
            probes = Probes(self.embed(probes.center, anchor), probes.positions, self.axes)
        return Request(None if points is None else self.embed(points, anchor), probes, *rest)

    def restrict_request(self, request: Request) -> Request:
        points, probes, *rest = request
        if probes is not None:
            probes = Probes(self.restrict(probes.center), probes.positions)
        return Request(None if points is None else self.restrict(points), probes, *rest)


def space_of(layout: Layout, subspace: Subspace | None, anchor: Array) -> Space:
    return Space(layout, None if subspace is None else subspace.axes, anchor)
