"""Sort the tensors of a norm network into sites and layers."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import quimb.tensor as qtn

from .._base.ragged import Ints, classify
from . import constants as c
from .cell import UnitCell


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
    return list(dict.fromkeys([*sites, *open_inds(psi)]))


def open_inds(tn: qtn.TensorNetwork) -> list[Any]:
    """Those that occur once. Twice on one tensor, an index is a trace."""
    return [
        ix
        for ix in tn.outer_inds()
        if sum(tn.tensor_map[t].inds.count(ix) for t in tn.ind_map[ix]) == 1
    ]


def is_mixed(state: Any, output_inds: Any) -> bool:
    """Whether a state is an operator, to be read as a density matrix."""
    return output_inds is None and hasattr(state, "upper_ind_id")


def norm_tensors(
    ket: dict[int, qtn.Tensor],
    physical: Iterable[Hashable],
    taken: Iterable[Hashable],
) -> tuple[dict[int, qtn.Tensor], dict[Hashable, Hashable]]:
    """The ket's tensors, and for each bond a name in the bra, not `taken`."""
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
    used, bonds = set(taken), (ix for t in ket.values() for ix in t.inds)
    for ix in dict.fromkeys(ix for ix in bonds if ix not in physical):
        names[ix] = f"{ix}*"
        while names[ix] in used:
            names[ix] = f"{names[ix]}*"
        used.add(names[ix])
    return ket, names


def site_labels(
    tn: qtn.TensorNetwork, tensors: list[qtn.Tensor]
) -> Ints | None:
    """Number tensors by their first site tag, if each has one."""
    sites = {tag: i for i, tag in enumerate(getattr(tn, "site_tags", ()))}
    labels = [
        min((sites[tag] for tag in t.tags if tag in sites), default=-1)
        for t in tensors
    ]
    return None if -1 in labels else classify(np.array(labels))[1]


def _ends(tensors: list[qtn.Tensor], label: Ints) -> dict[Hashable, set[int]]:
    """For each index, the labels of the tensors that have it."""
    ends = defaultdict(set)
    for t, k in zip(tensors, label.tolist()):
        for ix in t.inds:
            ends[ix].add(k)
    return ends


def ket_factors(tn: qtn.TensorNetwork, ket: list[qtn.Tensor]) -> Ints:
    """Join a ket's tensors site by site if that is cheap, else not at all."""
    site = site_labels(tn, ket)
    if site is None or site.max() + 1 == len(ket):
        return np.arange(len(ket))
    size = {ix: n for t in ket for ix, n in zip(t.inds, t.shape)}
    bonds: dict[frozenset[int], int] = defaultdict(lambda: 1)
    entries = [1] * len(ket)
    for ix, sites in _ends(ket, site).items():
        if len(sites) > 1:
            bonds[frozenset(sites)] *= size[ix]
            for k in sites:
                entries[k] *= size[ix]
    widest = max(bonds.values(), default=1)
    cheap = widest <= c.CHEAP_BOND and max(entries) <= c.CHEAP_SITE
    return site if cheap else np.arange(len(ket))


def find_layers(tn: qtn.TensorNetwork) -> tuple[Ints, Ints] | None:
    """The factor and the layer of each tensor, if `tn` has two layers.

    Without the tags KET and BRA, each site must have two tensors, ket first.
    Each factor must have both layers, which may meet only inside factors.
    """
    tensors = list(tn.tensor_map.values())
    tagged = "KET" in tn.tag_map and "BRA" in tn.tag_map
    if not (tagged or 0 < len(tensors) == 2 * getattr(tn, "nsites", 0)):
        return None
    site = site_labels(tn, tensors)
    if tagged:
        layer = np.array(["BRA" in t.tags for t in tensors], dtype=np.int64)
    elif site is None or (np.bincount(site) != 2).any():
        return None
    else:
        layer = np.ones(len(tensors), dtype=np.int64)
        layer[classify(site)[0]] = 0
    across = [ix for ix, ks in _ends(tensors, layer).items() if len(ks) > 1]
    if not (tagged or across):
        return None

    ket, bra = ([t for t, k in zip(tensors, layer) if k == i] for i in (0, 1))
    choices = [] if site is None else [site]
    if [t.shape for t in ket] == [t.shape for t in bra]:
        mirrored = np.empty_like(layer)
        mirrored[layer == 0] = mirrored[layer == 1] = ket_factors(tn, ket)
        choices.insert(0, mirrored)
    for factor in choices:
        ends = _ends(tensors, factor)
        both = len(np.unique(2 * factor + layer)) == 2 * (factor.max() + 1)
        if both and all(len(ends[ix]) == 1 for ix in across):
            return factor, layer
    return None
