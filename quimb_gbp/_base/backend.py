"""The few array operations on which the backends disagree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import autoray as ar
import cotengra as ctg
import numpy as np
from scipy.sparse import sparray

Array = Any


def namespace(like: Array) -> Any:
    """NumPy-like functions for the backend of `like`."""
    if isinstance(like, np.ndarray | np.generic):
        return np
    if is_boxed(like):
        import autograd.numpy

        return autograd.numpy
    return ar.get_namespace(like)


def is_boxed(x: Array) -> bool:
    """Whether autograd follows `x`, which otherwise acts as a NumPy array."""
    return type(x).__name__ == "ArrayBox"


def is_complex(x: Array) -> bool:
    if isinstance(x, np.ndarray):
        return x.dtype.kind == "c"
    return "complex" in ar.get_dtype_name(x)


def is_single(x: Array) -> bool:
    """Whether `x` has single precision."""
    if isinstance(x, np.ndarray):
        return x.dtype.char in "fF"
    return ar.get_dtype_name(x) in ("float32", "complex64")


def promoted(like: Array, others: Sequence[Array]) -> str:
    """The dtype of `like`, made complex if any of the `others` is."""
    if not any(map(is_complex, others)):
        return ar.get_dtype_name(like)
    return "complex64" if is_single(like) else "complex128"


def precision(x: Array) -> float:
    """About the rounding error of the dtype of `x`."""
    return 1e-7 if is_single(x) else 2e-16


def convert(x: Array, like: Array, dtype: str | None = None) -> Array:
    """Put `x` on the backend and device of `like`, by default in its dtype."""
    dtype = dtype or ar.get_dtype_name(like)
    backend = _family(like)
    if _family(x) != backend:
        x = to_numpy(x)
        x = np.array(x if "complex" in dtype else x.real, dtype=dtype)
        if backend == "torch":
            return ar.do("as_tensor", x, like=backend).to(like.device)
        if backend == "jax":
            import jax

            where = None if is_traced(like) else like.device
            return jax.device_put(x, where)
        x = ar.do("asarray", x, like=backend)
    if ar.get_dtype_name(x) == dtype:
        return x
    if is_complex(x) and "complex" not in dtype:
        x = namespace(x).real(x)
    if is_boxed(x):
        return as_complex(x) if "complex" in dtype else x
    return ar.astype(x, dtype)


def _family(x: Array) -> str:
    """The backend's name, with autograd's arrays counted as NumPy's."""
    on_host = isinstance(x, np.ndarray) or is_boxed(x)
    return "numpy" if on_host else ar.infer_backend(x)


def indices(x: np.ndarray, like: Array) -> Array:
    """Integer positions, ready to index arrays such as `like`."""
    backend = _family(like)
    if backend == "numpy":
        return x
    return convert(x, like, "int32" if backend == "jax" else "int64")


def to_numpy(x: Array) -> np.ndarray:
    if type(x) is np.ndarray:
        return x
    if isinstance(x, np.ndarray) or is_boxed(x):
        return np.asarray(detach(x))
    if ar.infer_backend(x) == "torch":
        x = x.detach().resolve_conj()
    return np.asarray(ar.to_numpy(x))


def to_double(x: Array) -> np.ndarray:
    """`x` on the host, in double precision."""
    x = to_numpy(x)
    return x.astype(complex if is_complex(x) else float, copy=False)


def gather(x: Array, where: Array) -> Array:
    """``x[where]`` for a vector `x`."""
    if isinstance(x, np.ndarray):
        return x[where]
    if ar.infer_backend(x) == "torch":
        return x.index_select(0, where.reshape(-1)).reshape(where.shape)
    if _is_eager_jax(x) and not is_traced(where):
        return convert(to_numpy(x)[to_numpy(where)], x)
    return x[where]


def _is_eager_jax(x: Array) -> bool:
    """Whether each operation on a new shape would be compiled on its own.

    Setting up has many such operations, and they are faster on the host.
    """
    return ar.infer_backend(x) == "jax" and not is_traced(x)


def assign(x: Array, where: Array, values: Array) -> Array:
    """Set ``x[where]``, in place if the backend can."""
    if ar.infer_backend(x) == "jax":
        return x.at[where].set(values, unique_indices=True)
    x[where] = values
    return x


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return convert(np.zeros(shape, ar.get_dtype_name(like)), like)


def copy(x: Array) -> Array:
    return x * 1


def detach(x: Array) -> Array:
    """`x`, cut off from automatic differentiation."""
    if type(x) is np.ndarray:
        return x
    while is_boxed(x):
        x = x._value
    return ar.stop_gradient(x) if _family(x) in ("torch", "jax") else x


def is_traced(x: Array) -> bool:
    """Whether `x` is a jax tracer."""
    if isinstance(x, np.ndarray) or ar.infer_backend(x) != "jax":
        return False
    import jax

    return isinstance(x, jax.core.Tracer)


def is_live(x: Array) -> bool:
    """Whether a gradient may be asked of `x`."""
    return (
        is_boxed(x) or is_traced(x) or bool(getattr(x, "requires_grad", False))
    )


def largest(x: Array, axis: int | tuple[int, ...]) -> Array:
    """The maximum along `axis`, which is kept with length 1."""
    if axis == ():
        return x
    if ar.infer_backend(x) == "torch":
        return x.amax(axis, keepdim=True)
    return x.max(axis, keepdims=True)


def total(x: Array, axis: int) -> Array:
    """The sum along `axis`, which is kept with length 1."""
    return x.sum(axis, keepdims=True)


def nonzero(x: Array) -> Array:
    """`x` with 1 in place of each 0, to divide by."""
    return x + (x == 0)


def concatenate(arrays: list[Array]) -> Array:
    """Join vectors, of which autograd may follow only some."""
    if not any(map(is_boxed, arrays)):
        return namespace(arrays[0]).concatenate(arrays)
    from autograd.extend import defvjp_argnums, primitive

    # autograd's own gradient is quadratic in the number of arrays
    ends = np.cumsum([0, *(x.shape[0] for x in arrays)]).tolist()

    def pieces(wanted: Any, _: Any, plain: Any, __: Any) -> Any:
        return lambda g: [
            convert(g[ends[i] : ends[i + 1]], plain[i]) for i in wanted
        ]

    joined = primitive(lambda *plain: np.concatenate(plain))
    defvjp_argnums(joined, pieces)
    return joined(*arrays)


def stack_rows(arrays: list[Array], mixed: bool = False) -> Array:
    """Arrays of one shape as rows. If `mixed`, only some may be boxed."""
    if any(map(is_boxed, arrays if mixed else arrays[:1])):
        flat = concatenate([x.reshape(-1) for x in arrays])
        return flat.reshape(len(arrays), -1)
    if isinstance(arrays[0], np.ndarray | np.generic):
        return np.array(arrays).reshape(len(arrays), -1)
    if all(map(_is_eager_jax, arrays)):
        return convert(stack_rows([to_numpy(x) for x in arrays]), arrays[0])
    xp, count = namespace(arrays[0]), len(arrays)
    if not arrays[0].ndim:
        arrays = [x.reshape(1) for x in arrays]
    # jax takes quadratic time to compile one long concatenation
    while len(arrays) > 1:
        arrays = [
            xp.concatenate(arrays[i : i + 32])
            for i in range(0, len(arrays), 32)
        ]
    return arrays[0].reshape(count, -1)


def size(x: Array) -> int:
    return math.prod(x.shape)


def conj(x: Array) -> Array:
    return namespace(x).conj(x) if is_complex(x) else x


def as_complex(x: Array) -> Array:
    return x if is_complex(x) else x + 0j


def phase(x: Array) -> Array:
    """Each entry over its modulus; 1 for a zero."""
    x = nonzero(x)
    if isinstance(x, np.ndarray):
        # complex division overflows if the divisor is subnormal
        return np.sign(x)
    return x / abs(x)


def einsum(x: Array, labels: Sequence[Any], output: Sequence[Any]) -> Array:
    """Trace, sum and transpose one array."""
    labels = list(labels)
    letters = [ctg.get_symbol(axis) for axis in range(len(labels))]
    terms, arrays = ["".join(letters)], [x]
    for axis, label in enumerate(labels):
        # autograd cannot differentiate a repeated letter
        if (first := labels.index(label)) < axis:
            terms.append(letters[first] + letters[axis])
            arrays.append(convert(np.eye(x.shape[axis]), x))
    wanted = "".join(letters[labels.index(label)] for label in output)
    return namespace(x).einsum(f"{','.join(terms)}->{wanted}", *arrays)


def sparse_product(matrix: sparray, x: Array) -> Array:
    """A constant SciPy matrix times a vector on the host."""
    if not is_boxed(x):
        return matrix @ x
    from autograd.extend import defvjp, primitive

    product = primitive(lambda v: matrix @ v)
    defvjp(product, lambda _, v: lambda g: convert(matrix.T @ g, v))
    return product(x)


def refuse_transforms(arrays: Sequence[Array]) -> None:
    """Raise under those of torch's transforms that would be wrong."""
    tensors = [x for x in arrays if type(x).__module__.startswith("torch")]
    if not tensors:
        return
    import torch
    from torch.autograd.forward_ad import unpack_dual

    if torch.jit.is_tracing():
        what, way = "torch.jit.trace", "Call it outside the traced function"
    elif any(map(torch._C._functorch.is_functorch_wrapped_tensor, tensors)):
        what = "torch.func transforms, such as vmap, grad and jvp"
        way = "Use a loop, and backward() or torch.autograd.grad"
    elif any(unpack_dual(x).tangent is not None for x in tensors):
        what, way = "forward-mode differentiation", "Use backward()"
    else:
        return
    raise TypeError(
        "GBP iterates until the numbers settle, so it cannot run under "
        f"{what}. {way}."
    )
