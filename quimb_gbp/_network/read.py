"""From a quimb network or a unit cell to a `Source`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import quimb.tensor as qtn

from .._base import backend as bk
from .._base.budget import Budget
from .._base.ragged import Ints, classify, components
from .arrays import dense_arrays
from .cell import Link, UnitCell, as_network
from .fermions import graded
from .layers import (
    find_layers,
    ket_factors,
    norm_tensors,
    open_inds,
    physical_inds,
)
from .site_names import SiteNames
from .source import Indices, Source
from .symmetric import is_fermionic, read_legs, with_dense_arrays
from .weights import bond_weights, with_weights


def read_shape(tn: Any, output_inds: Iterable[Hashable] | None) -> Source:
    """A closed network, or the norm of an open one, without its arrays."""
    tn = as_network(tn)
    if legs := read_legs(tn):
        tn = with_dense_arrays(tn, legs, Budget())
    return _read(tn, output_inds, bool(physical_inds(tn, output_inds)))[0]


def read_source(
    tn: Any,
    output_inds: Iterable[Hashable] | None,
    norm: bool,
    budget: Budget,
    gauges: Any = None,
    mixed: bool = False,
) -> Source:
    """The tensors of `tn`, or of its norm, with any `gauges` multiplied in.

    A `mixed` state is an operator network, whose trace is read as a norm.
    """
    cell = as_network(tn)
    given = [t.data for t in getattr(cell, "tn", cell)]
    fermions = any(map(is_fermionic, given))
    if mixed and fermions:
        raise TypeError(
            "A fermionic operator is not read as a density matrix. Pass its "
            "upper and lower indices as output_inds, to read it as a ket."
        )
    if mixed:
        return _traced(tn, read_source(tn, (), False, budget, gauges))
    if legs := read_legs(cell):
        cell = with_dense_arrays(cell, legs, budget)
    source, tensors = _read(cell, output_inds, norm)
    arrays = dense_arrays(tensors, budget)
    if gauges is not None:
        weights = bond_weights(tn, cell, gauges, legs)
        arrays = with_weights(arrays, source.inds, weights)
        for ix, w in weights.items():
            if not bk.is_live(w := bk.detach(w)):
                source.weights[ix] = bk.to_numpy(w)
    source = replace(source, arrays=arrays, legs=legs)
    if fermions:
        return graded(source, given)
    bra = [bk.conj(x) for x in arrays] if norm else []
    return replace(source, arrays=arrays + bra)


def _traced(rho: qtn.TensorNetworkGenOperator, flat: Source) -> Source:
    """An operator as one layer, and identities that close it as the other."""
    sites = rho.gen_sites_present()
    upper = {rho.lower_ind(site): rho.upper_ind(site) for site in sites}
    arrays, inds = [], []
    for labels, x in zip(flat.inds, flat.arrays):
        lower = [k for k in labels if k in upper]
        shape = [x.shape[labels.index(k)] for k in lower]
        eye = np.eye(math.prod(shape)).reshape(shape * 2)
        arrays.append(bk.convert(eye, bk.detach(x)))
        inds.append((*lower, *(upper[k] for k in lower)))
    count = len(flat.tids)
    origin = [*range(count)] * 2
    return replace(
        flat.remade(origin, flat.arrays + arrays, flat.inds + inds),
        tids=flat.tids + [-1 - tid for tid in flat.tids],
        factor=np.tile(_closed_factors(rho, upper), 2),
        layer=np.repeat([0, 1], count),
        physical=frozenset(upper.values()),
        is_norm=False,
        weights={},
        legs={},
    )


def _closed_factors(
    rho: qtn.TensorNetworkGenOperator, upper: dict[Hashable, Hashable]
) -> Ints:
    """An operator's factors, with both indices of each site in one."""
    factor = ket_factors(rho, list(rho.tensor_map.values()))
    of_tid = dict(zip(rho.tensor_map, factor.tolist()))
    a, b = (
        np.array([of_tid[next(iter(rho.ind_map[ix]))] for ix in side], int)
        for side in (upper.keys(), upper.values())
    )
    return classify(components(a, b, len(factor))[factor])[1]


def _read(
    cell: Any, output_inds: Iterable[Hashable] | None, norm: bool
) -> tuple[Source, dict[int, qtn.Tensor]]:
    """The source, and the user's tensors: for a norm, only the ket's."""
    tn = cell
    links: list[Any] = []
    if isinstance(cell, UnitCell):
        tn, links = cell.tn, list(cell.links)
    exponent = tn.exponent
    if not (bk.is_traced(exponent) or float(bk.detach(exponent)) < math.inf):
        raise ValueError(
            f"The network's exponent is {tn.exponent}. Set tn.exponent to a "
            "finite number."
        )
    tensors = dict(tn.tensor_map) or {0: qtn.Tensor(1.0)}
    physical = None
    if norm:
        physical = frozenset(physical_inds(cell, output_inds))
        tensors, names = norm_tensors(tensors, physical, tn.ind_map)
    else:
        _require_closed(tn, links, output_inds)
    given = list(tensors.values())
    tids, inds = list(tensors), [t.inds for t in given]
    tags, shapes = [t.tags for t in given], [t.data.shape for t in given]
    if norm:
        tids += [-1 - tid for tid in tids]
        tags = [[*row, tag] for tag in ("KET", "BRA") for row in tags]
        inds += [tuple(names.get(ix, ix) for ix in row) for row in inds]
        links += [(names[a], names[b], offset) for a, b, offset in links]
        shapes, exponent = shapes + shapes, 2 * exponent
        factor = np.tile(ket_factors(tn, given), 2)
        layer = np.repeat([0, 1], len(given))
    else:
        flat = np.arange(len(given)), np.zeros(len(given), dtype=np.int64)
        factor, layer = (not links and find_layers(tn)) or flat
    source = Source(
        tids,
        tags,
        inds,
        arrays=[],
        indices=Indices.of(inds, shapes, links),
        factor=factor,
        layer=layer,
        links=links,
        exponent=exponent,
        physical=physical,
        sites=SiteNames(tn, len(given)),
        is_norm=norm,
    )
    return source, tensors


def _require_closed(tn: Any, links: list[Link], output_inds: Any) -> None:
    if output_inds is not None and len(tuple(output_inds)):
        raise ValueError(
            "output_inds must be (), which sums over all indices. For the "
            "distribution of some, use GBP(tn).run().marginal(inds)."
        )
    linked = {ix for a, b, _ in links for ix in (a, b)}
    dangling = [ix for ix in open_inds(tn) if ix not in linked]
    if output_inds is None and dangling:
        raise ValueError(
            f"The network has {len(dangling)} open indices, such as "
            f"{dangling[:3]}. For the norm of a state use norm_gbp or "
            "NormGBP; to sum over them pass output_inds=()."
        )
