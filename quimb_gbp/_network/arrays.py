"""Bring users' arrays to one dense backend and one floating dtype."""

from __future__ import annotations

from collections.abc import Callable

import autoray as ar
import numpy as np
import quimb.tensor as qtn

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget, bytes_for
from . import constants as c

_ON_HOST = "numpy", "builtins"
_NUMERIC = "float", "bfloat", "complex", "int", "uint", "bool"
_SINGLE = {"bfloat16", "float16", "float32", "complex64"}


def dense_arrays(
    tensors: dict[int, qtn.Tensor], budget: Budget
) -> list[Array]:
    """The data of quimb tensors, without changing any of them."""
    arrays = [tensor.data for tensor in tensors.values()]
    samples = _one_of_each(arrays)
    modules = {type(x).__module__.split(".")[0] for x in samples}
    if modules != {"numpy"}:
        arrays = _with_numbers(arrays, modules)
        samples = _one_of_each(arrays)
    if any(map(densifier, samples)):
        arrays = [_densify(x, tid, budget) for x, tid in zip(arrays, tensors)]
        samples = _one_of_each(arrays)

    foreign = [x for x in samples if ar.infer_backend(x) not in _ON_HOST]
    if len(names := sorted(set(map(ar.infer_backend, foreign)))) > 1:
        raise TypeError(
            f"The network mixes {' and '.join(names)} arrays. Convert "
            "them to one backend, for example with tn.apply_to_arrays."
        )
    like = foreign[-1] if foreign else np.zeros(0)
    if names == ["jax"]:
        arrays, like = _on_common_devices(arrays)
    # a NumPy constant must not raise the precision of a torch or jax network
    dtype = _common_dtype(foreign or samples, samples)
    backends = set(map(ar.infer_backend, [like, *samples]))
    if len(backends) == 1 and set(map(ar.get_dtype_name, samples)) == {dtype}:
        return arrays
    if any(map(_is_extreme, arrays)):
        dtype = "complex128" if "complex" in dtype else "float64"
    return [bk.convert(x, like, dtype) for x in arrays]


def _on_common_devices(arrays: list[Array]) -> tuple[list[Array], Array]:
    """jax's arrays, whole on the devices of the most widely spread one."""
    own = [x for x in arrays if ar.infer_backend(x) == "jax"]
    if not (away := list(filter(bk.stays, own))):
        return arrays, own[-1]
    like = max(away, key=lambda x: len(bk.detach(x).devices()))
    moved = [
        bk.unsharded(x, like) if ar.infer_backend(x) == "jax" else x
        for x in arrays
    ]
    return moved, bk.unsharded(like, like)


def _one_of_each(arrays: list[Array]) -> list[Array]:
    """One array of each type and dtype."""
    kinds = {(type(x), getattr(x, "dtype", None)): x for x in arrays}
    return list(kinds.values())


def _is_extreme(x: Array) -> bool:
    """Whether a NumPy scalar in double precision is beyond single's range."""
    if not isinstance(x, np.ndarray | np.generic) or x.ndim or bk.is_single(x):
        return False
    size = abs(complex(x))
    return size != 0 and not 1 / c.SINGLE_RANGE < size < c.SINGLE_RANGE


def _with_numbers(arrays: list[Array], modules: set[str]) -> list[Array]:
    """Compute Dask's arrays, and refuse those that cannot give numbers."""
    if "autoray" in modules:
        raise TypeError(
            "autoray.lazy arrays hold no numbers, and GBP iterates until its "
            "numbers settle. Compute them first, with "
            "tn.apply_to_arrays(lambda x: x.compute())."
        )
    bk.refuse_transforms(arrays)
    if "dask" in modules:
        import dask

        return list(dask.compute(*arrays))
    return arrays


def densifier(x: Array) -> Callable[[], Array] | None:
    """The method that makes `x` dense, unless it is so already."""
    if ar.infer_backend(x) == "torch":
        return x.to_dense if "sparse" in str(x.layout) else None
    for name in ("to_dense", "toarray", "todense"):
        if hasattr(x, name):
            return getattr(x, name)
    return None


def _densify(x: Array, tid: int, budget: Budget) -> Array:
    if not (densify := densifier(x)):
        return x
    budget.require(
        f"Sparse tensor {tid}, made dense,", bytes_for(bk.size(x), x)
    )
    return densify()


def _common_dtype(leading: list[Array], every: list[Array]) -> str:
    """The precision of the `leading` arrays; complex if any array is."""
    every = [np.asarray(x) if np.isscalar(x) else x for x in every]
    for name in map(ar.get_dtype_name, every):
        if not name.startswith(_NUMERIC):
            raise TypeError(
                f"Arrays of dtype {name} cannot be contracted. Convert them "
                "with tn.astype('float64')."
            )
    sized = [x for x in leading if getattr(x, "ndim", 0)] or leading
    kinds = {str(getattr(x, "dtype", "")).split(".")[-1] for x in sized}
    floating = {k for k in kinds if "float" in k or "complex" in k}
    single = bool(floating) and floating <= _SINGLE
    if not floating and ar.infer_backend(leading[0]) == "jax":
        single = bk.is_single(leading[0] * 1.0)
    if any(map(bk.is_complex, every)):
        return "complex64" if single else "complex128"
    return "float32" if single else "float64"
