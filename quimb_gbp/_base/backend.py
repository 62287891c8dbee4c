"""The few array operations on which the backends disagree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, cast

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

            return jax.device_put(x, _jax_place(like))
        x = ar.do("asarray", x, like=backend)
    if ar.get_dtype_name(x) == dtype:
        return x
    if is_complex(x) and "complex" not in dtype:
        x = namespace(x).real(x)
    if is_boxed(x):
        return as_complex(x) if "complex" in dtype else x
    return ar.astype(x, dtype)


def _jax_place(like: Array) -> Any:
    """The device of `like`; if it is sharded, a copy on each of its own."""
    import jax

    if is_traced(like := detach(like)):
        return None
    if len(like.devices()) == 1:
        return next(iter(like.devices()))
    return jax.NamedSharding(like.sharding.mesh, jax.P())


def unsharded(x: Array, like: Array) -> Array:
    """One of jax's arrays, whole on each device of `like`."""
    import jax

    return jax.device_put(x, _jax_place(like))


def stays(x: Array) -> bool:
    """Whether work on `x` is done on its own device, rather than in NumPy.

    jax's first CPU device is the host itself. There NumPy reads the same
    memory, and spares each new shape its compilation.
    """
    backend = _family(x)
    if backend != "jax" or is_traced(x := detach(x)):
        return backend == "torch"
    return any(d.platform != "cpu" or d.id for d in x.devices())


def in_double(x: Array) -> Array:
    """`x` in double precision: where it `stays`, if that is possible there."""
    if is_boxed(x):
        return x
    if not stays(x):
        return to_double(x)
    if _family(x) == "jax":
        import jax

        has_double = jax.config.read("jax_enable_x64")
    else:
        has_double = x.device.type != "mps"
    dtype = "complex128" if is_complex(x) else "float64"
    return convert(x, x, dtype) if has_double else to_double(x)


def widened(x: Array, like: Array) -> Array:
    """`x` on the backend of `like`, in a dtype that holds them both."""
    return convert(x, like, promoted(like, [x]))


def leading(arrays: Sequence[Array]) -> Array:
    """The first that is not NumPy's, if any: the others follow its backend."""
    return next((x for x in arrays if type(x) is not np.ndarray), arrays[0])


def matched(a: Array, b: Array) -> tuple[Array, Array]:
    """Two operands on one backend and in one dtype, as torch needs them."""
    if type(a) is type(b) and (type(a) is np.ndarray or a.dtype == b.dtype):
        return a, b
    like = b if _family(a) in ("numpy", "builtins") else a
    if _family(like) == "numpy":
        return a, b
    dtype = promoted(like, [a, b])
    return convert(a, like, dtype), convert(b, like, dtype)


def matmul(*matrices: Array) -> Array:
    """A product from left to right, in which some may be NumPy's constants."""
    x = matrices[0]
    for y in matrices[1:]:
        x, y = matched(x, y)
        x = x @ y
    return x


def multiply(a: Array, b: Array) -> Array:
    """``a * b``, where one may be a NumPy constant."""
    a, b = matched(a, b)
    return a * b


def overlap(a: Array, b: Array) -> complex:
    """``sum conj(a) b``, as a constant. It is a float for real arrays."""
    if type(a) is type(b) is np.ndarray:
        return cast(complex, np.vdot(a, b))
    a, b = matched(detach(a), detach(b))
    return (conj(a) * b).sum().item()


def norm(x: Array) -> float:
    """The Frobenius norm, as a constant."""
    return math.sqrt(overlap(x, x).real)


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
        x = x.resolve_conj().resolve_neg()
    return np.asarray(ar.to_numpy(detach(x)))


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

    Setting up has many such operations, and they are faster in NumPy.
    """
    return ar.infer_backend(x) == "jax" and not (is_traced(x) or stays(x))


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
    """A constant SciPy matrix times a vector."""
    if isinstance(x, np.ndarray):
        return matrix @ x
    if not is_boxed(x):
        entries = matrix.tocoo()
        terms = multiply(entries.data, gather(x, indices(entries.col, x)))
        sums, rows = zeros(matrix.shape[:1], terms), indices(entries.row, x)
        if _family(x) == "jax":
            return sums.at[rows].add(terms)
        return sums.index_add(0, rows, terms)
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
