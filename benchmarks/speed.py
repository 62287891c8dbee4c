"""GBP's whole call beside a peer's, in the same run.

Name some groups to run only those: bp, r2, glass, peps, backends, scaling,
first-call, million.
"""

import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp
from common import (
    best_time,
    header,
    in_fresh_process,
    ising,
    memory,
    row,
    stripped_log,
    timed,
)

import quimb_gbp as qg

STRICT = {"tol_rolling_diff": 0.0}
QUIMB_TOL = 5e-6


def field_model(*shape):
    if len(shape) == 2:
        return ising(*shape, 0.3, h=0.1)
    return qtn.TN3D_classical_ising_partition_function(*shape, 0.15, h=0.1)


def gbp(tn, regions, tol=1e-8):
    solver = qg.NormGBP if tn.outer_inds() else qg.GBP
    run = solver(tn, regions).run(tol=tol)
    assert run.converged
    return run.log_z


def loop_clusters(tn, size, tol):
    bp = (qbp.D2BP if tn.outer_inds() else qbp.D1BP)(tn)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bp.run(tol=tol, **STRICT)
    return stripped_log(
        bp.contract_gloop_expand(gloops=size, strip_exponent=True)
    )


def versus(work, ours, peer, theirs):
    row(work, f"{ours:.2f} s", peer, f"{theirs:.2f} s", f"{theirs / ours:.3g}")


def bp():
    def quimbs(function, tn):
        return function(tn, tol=1e-8, strip_exponent=True, **STRICT)

    for L, peer, choices in (
        (32, qbp.contract_d1bp, ["r1"]),
        (64, qbp.contract_hv1bp, ["r1", "bp"]),
    ):
        quimbs(peer, field_model(6, 6))
        theirs = best_time(quimbs, peer, field_model(L, L), repeats=L // 32)
        for regions in choices:
            gbp(field_model(6, 6), regions)
            ours = best_time(gbp, field_model(L, L), regions, repeats=2)
            versus(
                f"`{regions}`, Ising {L}x{L}, 1e-8",
                ours,
                f"`{peer.__name__}`",
                theirs,
            )


def r2():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from quimb.experimental.belief_propagation.hd1gbp import HD1GBP

    def peer(tn):
        run = HD1GBP(tn, regions=list(tn.gen_gloops(4)), damping=0.5)
        run.run(tol=1e-6, **STRICT)
        return stripped_log(run.contract(strip_exponent=True))

    peer(field_model(4, 4)), gbp(field_model(4, 4), "r2")
    for L in (12, 16):
        expected, theirs = timed(peer, field_model(L, L))
        value, ours = timed(gbp, field_model(L, L), "r2", 1e-6)
        assert abs(value - expected) < 1e-4
        versus(f"`r2`, Ising {L}x{L}, 1e-6", ours, "`HD1GBP`", theirs)


def glass():
    from glass_exact import exact_log_z

    for shape, beta, cyclic, size in (
        ((16, 16), 1.0, True, 8),
        ((5, 5, 5), 0.8, False, 6),
    ):
        small = qg.models.spin_glass(
            [4 if shape[0] == 5 else 8] * len(shape), 0.2
        )
        gbp(small, "auto"), loop_clusters(small, 4, QUIMB_TOL)
        tn = qg.models.spin_glass(shape, beta, cyclic)
        value, ours = timed(gbp, tn, "auto", QUIMB_TOL)
        other, theirs = timed(loop_clusters, tn, size, QUIMB_TOL)
        truth = exact_log_z(shape, beta, cyclic)
        name = "x".join(map(str, shape)) + " torus" * cyclic
        versus(
            f"`auto`, ±J {name}, 5e-6: error {abs(value - truth):.2g}",
            ours,
            f"loop clusters of {size}: error {abs(other - truth):.2g}",
            theirs,
        )


def peps():
    for size in (3, 4):
        small = qg.models.random_peps(4, 4, size, 0.5, seed=1)
        gbp(small, "r1"), loop_clusters(small, 4, 1e-8)
        psi = qg.models.random_peps(10, 10, size, 0.5)
        ours = best_time(gbp, psi, "r1", repeats=2)
        theirs = best_time(loop_clusters, psi, 4, 1e-8, repeats=2)
        versus(
            f"`r1`, signed PEPS 10x10, χ = {size}, 1e-8",
            ours,
            "`D2BP`, loop clusters of 4",
            theirs,
        )


def backends():
    import jax
    import torch

    jax.config.update("jax_enable_x64", True)
    gbp(field_model(6, 6), "r1")
    plain = timed(gbp, field_model(128, 128), "r1")[1]
    for name, convert, warm_up in (
        ("torch", torch.tensor, 6),
        ("jax, compiled", jax.numpy.array, 128),
    ):
        for L in (warm_up, 128):
            tn = field_model(L, L)
            tn.apply_to_arrays(convert)
            ours = timed(gbp, tn, "r1")[1]
        versus(f"`r1`, Ising 128x128, {name}", ours, "our NumPy path", plain)


def measure(shape, regions):
    """Seconds, the memory that the call added, and the process's peak."""
    gbp(field_model(*[4] * len(shape)), regions)
    tn = field_model(*shape)
    before = memory("VmRSS")
    seconds = timed(gbp, tn, regions)[1]
    return seconds, memory() - before, memory()


def scaling():
    for small, large, regions in (
        ((81, 81), (256, 256), "r1"),
        ((13,) * 3, (28,) * 3, "auto"),
    ):
        a, b = (
            in_fresh_process(measure, shape, regions)
            for shape in (small, large)
        )
        names = ["x".join(map(str, shape)) for shape in (small, large)]
        row(
            f"`{regions}`, Ising {names[1]}: "
            f"{np.prod(large) / np.prod(small):.1f} times the tensors",
            f"{b[0]:.1f} s, {b[2]:.2f} GB in all",
            f"ourselves, {names[0]}",
            f"{a[0]:.2f} s",
            f"{b[0] / a[0]:.1f} times the time, "
            f"{b[1] / a[1]:.1f} times the memory",
        )


def first_call():
    code = (
        "import time, quimb.tensor as qtn, quimb_gbp;"
        "tn = qtn.TN2D_classical_ising_partition_function(8, 8, 0.3, j=-1.0);"
        "t = time.perf_counter(); tn.contract_gbp('r1');"
        "print(time.perf_counter() - t)"
    )
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, "NUMBA_CACHE_DIR": cache}
        first, later = (
            float(
                subprocess.check_output([sys.executable, "-c", code], env=env)
            )
            for _ in range(2)
        )
    row(
        "The first call ever, which compiles",
        f"{first:.1f} s",
        "a later process",
        f"{later:.2f} s",
        "",
    )


def million():
    seconds, _, peak = in_fresh_process(measure, (1000, 1000), "r1")
    row(
        "`r1`, Ising 1000x1000, 1e-8",
        f"{seconds:.0f} s, {peak:.1f} GB in all",
        "",
        "",
        "",
    )


if __name__ == "__main__":
    groups = [bp, r2, glass, peps, backends, scaling, first_call, million]
    header("Work", "GBP", "Peer", "Peer's time", "Peer's time / GBP's")
    for group in groups:
        if group.__name__.replace("_", "-") in sys.argv or len(sys.argv) == 1:
            group()
