"""Sort the tensors of a norm network into sites and layers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import quimb.tensor as qtn

from .._base.ragged import Ints, classify
from .cell import UnitCell

#: The tensors of a site are joined only while no bond grows past this size,
#: and no site past that number of entries in one layer.
CHEAP_BOND, CHEAP_SITE = 16, 2**10


def physical_inds(psi: Any, given: Iterable[Hashable] | None) -> list[Any]:
    """The indices that a ket shares with its bra."""
    if isinstance(psi, UnitCell):
        linked = {ix for a, b, _ in psi.links for ix in (a, b)}
        return [ix for ix in physical_inds(psi.tn, given) if ix not in linked]
    if given is not None:
        given = [given] if isinstance(given, str) else list(given)
        for ix in given:
            if ix not in psi.ind_map:
                raise ValueError(f"output_inds has the unknown index {ix!r}.")
        return given
    sites = [ix for ix in getattr(psi, "site_inds", ()) if ix in psi.ind_map]
    return list(dict.fromkeys([*sites, *psi.outer_inds()]))


def is_mixed(state: Any, output_inds: Any) -> bool:
    """Whether a state is an operator, to be read as a density matrix."""
    return output_inds is None and hasattr(state, "upper_ind_id")


def norm_tensors(
    ket: dict[int, Any], physical: Iterable[Hashable], taken: Any
) -> tuple[dict[int, Any], dict[Hashable, Hashable]]:
    """The tensors of a ket and then of its bra, and the bra's index names."""
    ket, physical = dict(ket), set(physical)
    uses = Counter(ix for t in ket.values() for ix in t.inds)
    for ix in [ix for ix in uses if ix in physical and uses[ix] > 1]:
        # a physical hyper-index becomes a bond with one open end
        bond = qtn.rand_uuid()
        holders = [tid for tid, t in ket.items() if ix in t.inds]
        for tid in holders:
            ket[tid] = ket[tid].reindex({ix: bond})
        first = ket[holders[0]]
        eye = np.eye(first.ind_size(bond), dtype=bool)
        ket[max(ket) + 1] = qtn.Tensor(eye, (bond, ix), first.tags)
    names: dict[Hashable, Hashable] = {}
    taken, bonds = set(taken), (ix for t in ket.values() for ix in t.inds)
    for ix in dict.fromkeys(ix for ix in bonds if ix not in physical):
        names[ix] = f"{ix}*"
        while names[ix] in taken:
            names[ix] = f"{names[ix]}*"
        taken.add(names[ix])
    return ket, names


def site_labels(tn: Any, tensors: list[Any]) -> Ints | None:
    """Number tensors by their first site tag, if each has one."""
    sites = {tag: i for i, tag in enumerate(getattr(tn, "site_tags", ()))}
    found = [
        min((sites[tag] for tag in t.tags if tag in sites), default=-1)
        for t in tensors
    ]
    return None if -1 in found else classify(np.array(found))[1]


def ket_factors(tn: Any, ket: list[Any]) -> Ints:
    """Join a ket's tensors site by site if that is cheap, else not at all."""
    apart = np.arange(len(ket))
    site = site_labels(tn, ket)
    if site is None or site.max() + 1 == len(ket):
        return apart
    ends: dict[Hashable, set[int]] = {}
    size: dict[Hashable, int] = {}
    for label, t in zip(site.tolist(), ket):
        size.update(zip(t.inds, t.shape))
        for ix in t.inds:
            ends.setdefault(ix, set()).add(label)
    bonds: dict[frozenset[int], int] = {}
    for ix, joined in ends.items():
        if len(joined) > 1:
            key = frozenset(joined)
            bonds[key] = bonds.get(key, 1) * size[ix]
    sites: dict[int, list[int]] = {}
    for key, width in bonds.items():
        for label in key:
            sites.setdefault(label, []).append(width)
    cheap = all(
        max(widths) <= CHEAP_BOND and math.prod(widths) <= CHEAP_SITE
        for widths in sites.values()
    )
    return site if cheap else apart


def find_layers(tn: Any) -> tuple[Ints, Ints] | None:
    """The factor and the layer of each tensor, if `tn` has two layers."""
    tensors = list(tn.tensor_map.values())
    if "KET" in tn.tag_map and "BRA" in tn.tag_map:
        layer = np.array(["BRA" in t.tags for t in tensors], dtype=np.int64)
    else:
        if not tensors or getattr(tn, "nsites", 0) * 2 != len(tensors):
            return None
        site = site_labels(tn, tensors)
        if site is None or (np.bincount(site) != 2).any():
            return None
        layer = np.ones(len(tensors), dtype=np.int64)
        layer[classify(site)[0]] = 0
        first, second = (
            {ix for t, k in zip(tensors, layer) if k == i for ix in t.inds}
            for i in (0, 1)
        )
        if first.isdisjoint(second):
            return None

    ket, bra = ([t for t, k in zip(tensors, layer) if k == i] for i in (0, 1))
    choices = [site_labels(tn, tensors)]
    if [t.shape for t in ket] == [t.shape for t in bra]:
        mirrored = np.empty_like(layer)
        mirrored[layer == 0] = mirrored[layer == 1] = ket_factors(tn, ket)
        choices.insert(0, mirrored)
    for factor in choices:
        if factor is not None and _layers_meet_locally(tensors, factor, layer):
            return factor, layer
    return None


def _layers_meet_locally(
    tensors: list[Any], factor: Ints, layer: Ints
) -> bool:
    """Whether each factor has both layers, which meet only inside factors."""
    ends: dict[Hashable, list[tuple[int, int]]] = {}
    places = list(zip(factor.tolist(), layer.tolist()))
    for t, place in zip(tensors, places):
        for ix in t.inds:
            ends.setdefault(ix, []).append(place)
    return len(set(places)) == 2 * (factor.max() + 1) and all(
        len({f for f, _ in end}) == 1 or len({k for _, k in end}) == 1
        for end in ends.values()
    )
