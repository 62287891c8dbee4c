"""The names that quimb gives to the sites of a network."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from functools import cached_property
from numbers import Integral
from typing import Any

import quimb.tensor as qtn


class SiteNames:
    """What quimb calls the sites of a network, formatted when it is needed."""

    def __init__(self, tn: qtn.TensorNetwork, tensors: int) -> None:
        self.one_each = getattr(tn, "nsites", None) == tensors
        self._is_one_tensor = tensors == 1
        self._sites = tuple(getattr(tn, "sites", ()))
        self._tag = getattr(tn, "site_tag_id", None)
        self._ind = getattr(tn, "site_ind_id", None)
        self._ind = self._ind or getattr(tn, "upper_ind_id", None)
        # lattices have one field for each coordinate
        self._spread = isinstance(
            tn, qtn.TensorNetwork2D | qtn.TensorNetwork3D
        )
        self._sides = _sides(tn) if self._ind else []

    def index(self, site: Any) -> Any:
        """A site's physical index, or else `site`.

        As in quimb, a negative coordinate counts from the end, and a periodic
        one goes round.
        """
        at = site if isinstance(site, tuple) else (site,)
        if len(at) == len(self._sides) and all(
            isinstance(k, Integral) and (cyclic or -length <= int(k) < length)
            for k, (length, cyclic) in zip(at, self._sides)
        ):
            at = tuple(k % length for k, (length, _) in zip(at, self._sides))
            return self.inds.get(at if self._spread else at[0], site)
        if isinstance(site, str) and self._is_one_tensor:
            # that tensor has the tags of all sites
            site = next(
                (k for k, tag in self.tags.items() if tag == site), site
            )
        return self.inds.get(site, site)

    @cached_property
    def tags(self) -> dict[Hashable, str]:
        return self._formatted(self._tag)

    @cached_property
    def inds(self) -> dict[Hashable, str]:
        return self._formatted(self._ind)

    def _formatted(self, pattern: str | None) -> dict[Hashable, str]:
        if pattern is None:
            return {}
        if self._spread:
            return {site: pattern.format(*site) for site in self._sites}
        return {site: pattern.format(site) for site in self._sites}


def _sides(tn: qtn.TensorNetwork) -> list[tuple[int, bool]]:
    """The length of each side of a lattice, and whether it is periodic."""
    if isinstance(tn, qtn.TensorNetwork1D):
        return [(tn.L, bool(getattr(tn, "cyclic", False)))]

    def is_cyclic(axis: str) -> bool:
        # quimb looks for one tensor on each of two sites
        with contextlib.suppress(KeyError, AttributeError, ValueError):
            return bool(getattr(tn, f"is_cyclic_{axis}")())
        return False

    axes = [axis for axis in "xyz" if hasattr(tn, f"L{axis}")]
    return [(getattr(tn, f"L{axis}"), is_cyclic(axis)) for axis in axes]
