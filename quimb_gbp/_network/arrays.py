"""Bring users' arrays to one dense backend and one floating dtype."""

from __future__ import annotations

import math
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget


def dense_arrays(tensors: dict[int, Any], budget: Budget) -> list[Array]:
    """The data of quimb tensors, without changing any of them."""
    arrays = [tensor.data for tensor in tensors.values()]
    samples = {(type(x), getattr(x, "dtype", None)): x for x in arrays}
    kinds = {type(x).__module__.split(".")[0] for x in samples.values()}
    if kinds != {"numpy"}:
        arrays = _with_numbers(arrays, kinds)
        samples = {(type(x), getattr(x, "dtype", None)): x for x in arrays}
    if any(densifier(x) for x in samples.values()):
        arrays = [
            _densify(x, tid, tensor, budget)
            for x, (tid, tensor) in zip(arrays, tensors.items())
        ]
        samples = {(type(x), x.dtype): x for x in arrays}

    backends = {ar.infer_backend(x): x for x in samples.values()}
    foreign = sorted(backends.keys() - {"numpy", "builtins"})
    if len(foreign) > 1:
        raise TypeError(
            f"The network mixes {' and '.join(foreign)} arrays. Convert "
            "them to one backend, for example with tn.apply_to_arrays."
        )
    like = backends[foreign[0]] if foreign else np.zeros(0)
    # a NumPy constant must not raise the precision of a torch or jax network
    own = [
        x for x in samples.values()
        if not foreign or ar.infer_backend(x) == foreign[0]
    ]  # fmt: skip
    dtype = _common_dtype(own, list(samples.values()))
    if all(
        ar.infer_backend(x) == ar.infer_backend(like)
        and ar.get_dtype_name(x) == dtype
        for x in samples.values()
    ):
        return arrays
    if any(map(_is_extreme, arrays)):
        dtype = "complex128" if "complex" in dtype else "float64"
    return [bk.convert(x, like, dtype) for x in arrays]


def _is_extreme(x: Array) -> bool:
    """Whether a NumPy scalar in double precision is beyond single's range."""
    if not isinstance(x, np.ndarray | np.generic) or x.ndim or bk.is_single(x):
        return False
    return bool(x) and not 1e-36 < abs(complex(x)) < 1e36


def _with_numbers(arrays: list[Array], kinds: set[str]) -> list[Array]:
    """Compute Dask's arrays, and refuse those that cannot give numbers."""
    if "autoray" in kinds:
        raise TypeError(
            "autoray.lazy arrays hold no numbers, and GBP iterates until its "
            "numbers settle. Compute them first, with "
            "tn.apply_to_arrays(lambda x: x.compute())."
        )
    bk.refuse_transforms(arrays)
    if "dask" in kinds:
        import dask

        return list(dask.compute(*arrays))
    return arrays


def densifier(x: Array) -> Any:
    if ar.infer_backend(x) == "torch":
        return x.to_dense if "sparse" in str(x.layout) else None
    for name in ("to_dense", "toarray", "todense"):
        if hasattr(x, name):
            return getattr(x, name)
    return None


def _densify(x: Array, tid: int, tensor: Any, budget: Budget) -> Array:
    if getattr(x, "fermionic", False):
        raise TypeError(
            f"Tensor {tid} (tags {list(tensor.tags)}) is fermionic. GBP "
            "multiplies entry by entry, which loses fermionic signs: use "
            "quimb's D2BP or boundary contraction for this network."
        )
    if not (densify := densifier(x)):
        return x
    budget.require(
        f"Sparse tensor {tid}, made dense,", 8.0 * math.prod(x.shape)
    )
    return densify()


def _common_dtype(own: list[Array], every: list[Array]) -> str:
    names = {ar.get_dtype_name(np.asarray(x) if np.isscalar(x) else x)
             for x in every}  # fmt: skip
    for name in names:
        if not name.startswith(("float", "bfloat", "complex", "int", "uint",
                                "bool")):  # fmt: skip
            raise TypeError(
                f"Arrays of dtype {name} cannot be contracted. Convert them "
                "with tn.astype('float64')."
            )
    sized = [x for x in own if getattr(x, "ndim", 0)] or own
    kinds = {str(getattr(x, "dtype", "")).split(".")[-1] for x in sized}
    floating = {k for k in kinds if "float" in k or "complex" in k}
    single = bool(floating) and floating <= {
        "bfloat16", "float16", "float32", "complex64"
    }  # fmt: skip
    if not floating and own and ar.infer_backend(own[0]) == "jax":
        single = bk.is_single(own[0] * 1.0)
    if any("complex" in name for name in names):
        return "complex64" if single else "complex128"
    return "float32" if single else "float64"
