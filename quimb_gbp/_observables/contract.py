"""Contract one small labelled network."""

from __future__ import annotations

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import cotengra as ctg
import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._errors import TooLargeError
from .._scaled import Term


def contract(
    terms: list[Term],
    output: dict[Hashable, int],
    like: Array,
    max_memory: float,
) -> Array:
    """Contract onto the labels and sizes in `output`, on any scale."""
    present = {label for _, labels in terms for label in labels}
    terms = terms + [
        (np.ones(size), [label])
        for label, size in output.items()
        if label not in present
    ]
    arrays = [bk.convert(x, like) for x, _ in terms]
    arrays = [x / bk.nonzero(abs(bk.detach(x)).max()) for x in arrays]
    if not arrays:
        return bk.convert(np.ones(()), like)
    number: dict[Hashable, str] = {}
    inputs = tuple(
        tuple(
            number.setdefault(k, ctg.get_symbol(len(number))) for k in labels
        )
        for _, labels in terms
    )
    shapes = tuple(tuple(map(int, x.shape)) for x in arrays)
    tree = _tree(inputs, tuple(number[k] for k in output), shapes)
    if (need := 48.0 * tree.max_size()) > max_memory:
        raise TooLargeError(
            f"These sites or indices need about {need / 1e9:.3g} GB to "
            "contract, over the memory limit. Ask for fewer or closer ones, "
            "use smaller regions, or raise max_memory (in bytes)."
        )
    backend = "autograd" if any(map(bk.is_boxed, arrays)) else None
    if len(arrays) > 24 and not backend:
        return tree.contract(arrays, strip_exponent=True, check_zero=True)[0]
    return tree.contract(arrays, backend=backend)


@lru_cache(maxsize=256)
def _tree(inputs: Any, output: Any, shapes: Any) -> Any:
    tree = ctg.array_contract_tree(
        inputs, output, shapes=shapes, optimize="greedy", canonicalize=False
    )
    if len(inputs) > 2 and tree.contraction_cost() > 1e7:
        tree = tree.subtree_reconfigure(subtree_size=6, seed=0)
    return tree
