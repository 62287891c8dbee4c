"""Operators and density matrices on symmetric and fermionic sites.

A *plain* matrix acts on the occupation states of its sites, taken in the order
given. symmray's arrays differ from it by signs, and so does the *stored* form,
in which some sites' parities are flipped.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._contract.graded import Mode, Modes, Signs
from .._network.source import Source
from .._network.symmetric import (
    Leg,
    conserving,
    dense_array,
    in_blocks,
    is_fermionic,
    is_symmetric,
)


def legs_of(
    source: Source, indices: Iterable[tuple[Hashable, int]]
) -> list[Leg]:
    """The charges of some physical indices, or none if any has none."""
    legs = [source.legs.get(name) for name, _ in indices]
    return [] if None in legs else cast(list[Leg], legs)


def plain_matrix(G: Any, legs: list[Leg], source: Source, where: Any) -> Any:
    """One of symmray's operators as a plain matrix; any other as it is."""
    if is_fermionic(G) and not source.modes:
        raise TypeError(
            f"The operator on {where!r} is fermionic, and the state is not. "
            "Use a matrix, or a fermionic state."
        )
    if not (is_symmetric(G) and legs):
        return G
    G = G if G.ndim == 2 * len(legs) else in_blocks(G).unfuse_all()
    if G.ndim != 2 * len(legs) or type(G.symmetry) is not type(
        legs[0].symmetry
    ):
        raise ValueError(
            f"The operator on {where!r} has {G.ndim} indices and the symmetry "
            f"{G.symmetry}, but those sites need {2 * len(legs)} and "
            f"{legs[0].symmetry}."
        )
    side = math.prod(len(leg.charges) for leg in legs)
    matrix = dense_array(G, legs * 2).reshape(side, side)
    if not is_fermionic(G):
        return matrix
    duals = [k for k, leg in enumerate(legs) if leg.dual]
    return matrix * bk.convert(_reversing(legs, duals), matrix)


def stored(matrix: Array, legs: list[Leg], source: Source) -> Array:
    """Between the plain and the stored form, either way.

    Entries that change the total charge are dropped, since the state has none.
    """
    if not legs:
        return matrix
    factor = conserving(legs) * 1.0
    if source.modes:
        # a site's fixed odd state passes the sites before it
        passed = [
            k
            for k in range(len(legs))
            if sum(leg.shifted for leg in legs[k + 1 :]) % 2
        ]
        signs = Signs.of(_modes(legs), (), passed).on(np.ones(len(factor)))
        factor *= np.outer(signs, signs)
    return matrix * bk.convert(factor, matrix)


def is_odd(matrix: Array, leg: Leg) -> bool:
    """Whether a one-site operator changes the parity. It may not do both."""
    if bk.is_traced(bk.detach(matrix)):
        raise TypeError(
            "The signs of a product on fermionic sites depend on its "
            "factors' values, which jax.jit does not have. Pass the term as "
            "one matrix."
        )
    p, x = np.frombuffer(leg.odd, np.uint8), bk.to_numpy(matrix)
    odd, even = x[p[:, None] != p].any(), x[p[:, None] == p].any()
    if odd and even:
        raise ValueError(
            "A factor on a fermionic site must keep the parity, or change "
            "it. This one does both: measure its two parts."
        )
    return bool(odd)


def with_strings(
    factors: dict[int, Array], legs: list[Leg]
) -> dict[int, Array]:
    """One-site operators whose Kronecker product is their fermionic product.

    An odd operator passes the states of the sites before it.
    """
    strung, passing = {}, False
    for k, matrix in reversed(factors.items()):
        signs = (-1.0) ** np.frombuffer(legs[k].odd, np.uint8)
        strung[k] = matrix * bk.convert(signs, matrix) if passing else matrix
        passing ^= is_odd(matrix, legs[k])
    return dict(reversed(strung.items()))


def fermionic_array(rho: Array, legs: list[Leg]) -> Any:
    """A plain density matrix as quimb has it: kets, and then bras."""
    import symmray as sr

    duals = [k for k, leg in enumerate(legs) if leg.dual]
    rows = Signs.of(_modes(legs), (), range(len(legs))).on(np.ones(len(rho)))
    rho = rho * bk.convert(np.outer(rows, _reversing(legs, duals)), rho)
    rho = rho.reshape([len(leg.charges) for leg in legs] * 2)
    sizes = [Counter(leg.charges) for leg in legs] * 2
    directions = [leg.dual for leg in legs] + [not leg.dual for leg in legs]
    indices = [
        sr.BlockIndex(dict(n), dual) for n, dual in zip(sizes, directions)
    ]
    symmetry, spans = legs[0].symmetry, [leg.spans for leg in legs] * 2
    kind = sr.utils.get_array_cls(symmetry, True, False)
    empty = kind(indices, symmetry.combine(), symmetry=symmetry)
    blocks = {
        sector: rho[tuple(span[k] for k, span in zip(sector, spans))]
        for sector in empty.gen_valid_sectors()
    }
    x = empty.copy_with(blocks=blocks)
    return (
        x
        if legs[0].layout == "sparse"
        else getattr(x, f"to_{legs[0].layout}")()
    )


def _modes(legs: list[Leg]) -> Modes:
    return tuple(Mode(leg.odd, False, k) for k, leg in enumerate(legs))


def _reversing(legs: list[Leg], flipped: list[int]) -> np.ndarray:
    """The sign of each state of some sites, once their order is reversed."""
    signs = Signs.of(_modes(legs), range(len(legs))[::-1], flipped)
    return signs.on(np.ones(math.prod(len(leg.charges) for leg in legs)))
