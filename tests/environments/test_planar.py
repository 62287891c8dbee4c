"""Planar environments equal exact contraction and closed forms."""

import math
import pickle
import tracemalloc
import warnings

import autograd
import jax
import networkx as nx
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import torch
from helpers import (
    exact_log,
    grid,
    hyper_ising,
    ising,
    log_z,
    mapped,
    problem_of,
)
from scipy.linalg import sqrtm

import quimb_gbp as qg
from quimb_gbp._auto.cache import NetworkCache
from quimb_gbp._auto.policy import next_attempt
from quimb_gbp._auto.settings import Settings
from quimb_gbp._base.budget import Budget
from quimb_gbp._environments.planar import constants
from quimb_gbp._estimate.choose import ladders_for
from quimb_gbp._estimate.scheduler import Scheduler
from quimb_gbp._network.read import read_source

H = np.array(qu.ham_heis(2).real)
Z, SPIN = np.diag([1.0, -1]), np.array([1.0, -1])
SQUARE = [("r", "l", (1, 0)), ("u", "d", (0, 1))]


def at(x, y):
    return (x, y), "A"


def square_cell(array):
    return qg.UnitCell(
        qtn.Tensor(array, "kuldr"[5 - array.ndim :], "A"), SQUARE
    )


def ising_site(beta, field, legs):
    """A spin, and then bonds that each carry the root of a coupling."""
    root = sqrtm(np.exp(beta * np.outer(SPIN, SPIN))).real
    site = np.exp(field * SPIN)
    for _ in range(legs):
        site = np.einsum("s...,sx->s...x", site, root)
    return site


def onsager(a, b):
    k = (np.arange(200_000) + 0.5) * np.pi / 200_000
    cosh = np.cosh(2 * b) / np.tanh(2 * a) - np.sinh(2 * b) / np.sinh(
        2 * a
    ) * np.cos(k)
    return (np.log(2 * np.sinh(2 * a)) + np.arccosh(cosh).mean()) / 2


def scrambled(tn, rng, spread=2.0):
    """The same network, with a random matrix and its inverse on each bond."""
    tn = tn.copy()
    for ix in tn.inner_inds():
        a, b = (tn.tensor_map[tid] for tid in tn.ind_map[ix])
        size = tn.ind_size(ix)
        gauge = np.linalg.qr(rng.normal(size=(size, size)))[0]
        gauge = gauge * np.exp(spread * rng.uniform(-1, 1, size))
        a.gate_(gauge, ix)
        b.gate_(np.linalg.inv(gauge).T, ix)
    return tn


def untagged(tn, rng):
    tensors = [qtn.Tensor(t.data, t.inds) for t in tn]
    return qtn.TensorNetwork(
        [tensors[i] for i in rng.permutation(len(tensors))]
    )


def heavy_hexagons(rows, columns):
    edges = qtn.edges_2d_hexagonal(rows, columns)
    graph = nx.Graph((end, k) for k, edge in enumerate(edges) for end in edge)
    return list(nx.convert_node_labels_to_integers(graph).edges)


LATTICES = {
    "square": qtn.edges_2d_square(4, 5),
    "strip": qtn.edges_2d_square(2, 9),
    "cylinder": list(nx.grid_2d_graph(4, 4, periodic=(True, False)).edges),
    "honeycomb": qtn.edges_2d_hexagonal(4, 3),
    "triangular": qtn.edges_2d_triangular(4, 4),
    "kagome": qtn.edges_2d_kagome(3, 3),
    "heavy-hex": heavy_hexagons(3, 3),
    "dodecahedron": list(nx.dodecahedral_graph().edges),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", LATTICES)
def test_a_large_bond_is_exact_whatever_the_signs_gauge_and_tags(name, seed):
    rng, dtype = (
        np.random.default_rng(seed),
        ["float64", "complex128"][seed % 2],
    )
    tn = qtn.TN_from_edges_rand(LATTICES[name], 2, seed=seed, dtype=dtype)
    expected, tensor = tn.contract(all, optimize="greedy"), tn.tensors[5]
    tn = scrambled(tn, rng)
    tn = untagged(tn, rng) if seed > 1 else tn
    gbp, exact = qg.GBP(tn, qg.Planar(256)).run(), qg.GBP(tn, "exact").run()
    assert gbp.contract() == pytest.approx(expected, rel=1e-8)
    inds = sorted({tensor.inds[0], list(tn.ind_map)[-1]})
    for ask in (lambda g: g.marginal(inds), lambda g: g.environment(3)):
        found, truth = ask(gbp).data, ask(exact).data
        assert np.allclose(found, truth, 0, 1e-7 * abs(truth).max())


@pytest.mark.parametrize("name", ["square", "honeycomb", "heavy-hex"])
def test_a_lattice_without_coordinates_keeps_its_bonds(name):
    edges = {
        "square": qtn.edges_2d_square(9, 11),
        "honeycomb": qtn.edges_2d_hexagonal(7, 8),
        "heavy-hex": heavy_hexagons(6, 6),
    }[name]
    tn = untagged(
        qtn.TN_from_edges_rand(edges, 3, seed=0), np.random.default_rng(0)
    )
    plane = qg.GBP(tn, qg.Planar(2))._run.attempt.resume
    assert plane.lattice.grid.sizes.max() == 3


@pytest.mark.parametrize(
    "tn",
    [
        hyper_ising(5, 6, 0.4, h=0.1),
        hyper_ising(4, 4, 0.4, h=0.1, cyclic=True),
        untagged(hyper_ising(5, 5, 0.4, h=0.1), np.random.default_rng(0)),
        ising(4, 4, 0.5, cyclic=True),
        qtn.PEPS.rand(3, 4, 2, seed=0).H | qtn.PEPS.rand(3, 4, 3, seed=1),
        grid(1, 6),
        grid(3, 3) | qtn.Tensor(-2.5),
    ],
    ids=[
        "hyper",
        "hyper torus",
        "untagged",
        "torus",
        "overlap",
        "row",
        "scalar",
    ],
)
def test_other_networks_are_exact_too(tn):
    gbp = qg.GBP(tn, qg.Planar(256), output_inds=()).run()
    exact = qg.GBP(tn, "exact", output_inds=()).run()
    assert gbp.contract() == pytest.approx(exact.contract(), rel=1e-10)
    marginals = gbp.marginals()
    for ix, expected in exact.marginals().items():
        assert np.allclose(marginals[ix], expected, 0, 1e-9)


@pytest.mark.parametrize("bond", [2, 4])
@pytest.mark.parametrize("absorbed", [False, True])
def test_density_matrices_near_and_far(bond, absorbed, monkeypatch):
    if absorbed:
        monkeypatch.setattr(constants, "EXACT_STRIP", 0)
    psi = qtn.PEPS.rand(3, 4, bond, seed=0, dtype="complex128")
    gbp, exact = (qg.NormGBP(psi, x).run() for x in (qg.Planar(256), "exact"))
    for where in (
        [(1, 1)],
        [(1, 2), (1, 1)],
        [(0, 3), (1, 3)],
        [(1, 2), (2, 1)],
        [(2, 3), (0, 0), (1, 0)],
    ):
        assert np.allclose(
            gbp.partial_trace(where), exact.partial_trace(where), 0, 1e-10
        )


def test_density_operators_circuits_and_gauges():
    where, gauges = ((1, 1), (1, 2)), {}
    rho = qtn.PEPO.rand(3, 3, 2, seed=0, dist="uniform")
    psi = qtn.PEPS.rand(3, 3, 2, seed=0).gauge_all_simple(50, gauges=gauges)
    gated = qtn.PEPS.rand(3, 3, 2, seed=1).gate(H, where, contract=False)
    for state, options in ((rho, {}), (psi, {"gauges": gauges}), (gated, {})):
        found, expected = (
            state.partial_trace_gbp(where, x, **options)
            for x in ("planar", "exact")
        )
        assert np.allclose(found, expected, 0, 1e-9)


def test_the_error_falls_fast_with_the_bond_in_any_gauge():
    tn = qg.models.spin_glass((14, 14), 1.0)
    truth = exact_log(tn)
    for network in (tn, scrambled(tn, np.random.default_rng(0), 4)):
        errors = [
            abs(log_z(network, qg.Planar(b)) - truth) for b in (4, 8, 16)
        ]
        assert (np.array(errors) < [3e-2, 1e-5, 1e-7]).all()


def test_a_boundary_that_drops_a_branch_is_overruled():
    def magnet(field):
        tn = qtn.TN2D_empty(16, 16, 2)
        for site in tn.sites:
            tn[site].modify(
                data=ising_site(1.0, field(*site), tn[site].ndim).sum(0)
            )
        return tn

    for axis in (0, 1):
        tn = magnet(lambda *site, k=axis: 0.2 if site[k] < 8 else -0.24)
        assert log_z(tn, qg.Planar(4)) == pytest.approx(
            exact_log(tn), abs=1e-3
        )


CELLS = {
    "ising": (qg.models.ising(0.3), onsager(0.3, 0.3)),
    "ordered": (qg.models.ising(0.6), onsager(0.6, 0.6)),
    "antiferromagnet": (qg.models.ising(-0.6), onsager(0.6, 0.6)),
    "supercell": (
        qg.models.ising(0.3).supercell((2, 3)),
        6 * onsager(0.3, 0.3),
    ),
    "isotropic": (
        square_cell(ising_site(0.35, 0, 4).sum(0)),
        onsager(0.35, 0.35),
    ),
    "villain": (
        qg.models.villain(0.5),
        2 * qg.models.villain_exact(0.5).log_z,
    ),
}


@pytest.mark.parametrize("regions", [qg.Planar(12), "planar", "auto"])
@pytest.mark.parametrize("name", CELLS)
def test_unit_cells_give_their_closed_forms(name, regions):
    (cell, truth), info = CELLS[name], {}
    assert qg.GBP(cell, regions).run(info=info).log_z == pytest.approx(
        truth, abs=1e-9
    )
    assert info["regions"] == "planar" and info["max_bond"] > 1


@pytest.mark.parametrize("field", [0.0, 1e-3, -1e-3])
def test_a_cell_gives_the_pure_phase_of_highest_weight(field):
    gbp = qg.NormGBP(
        square_cell(ising_site(0.3, field / 2, 4)), "planar"
    ).run()
    moment = gbp.local_expectation(Z, at(0, 0))
    # Yang's spontaneous magnetisation
    assert abs(moment) == pytest.approx(
        (1 - np.sinh(1.2) ** -4) ** 0.125, abs=2e-4
    )
    assert moment * field >= 0


@pytest.mark.parametrize("offset", [(1, 0), (0, -2), (1, 1), (3, -2), (5, 5)])
def test_correlations_on_a_cell_equal_those_of_a_large_lattice(offset):
    gbp = qg.NormGBP(
        square_cell(ising_site(0.1, 0.02, 4)), qg.Planar(16)
    ).run()
    found = gbp.local_expectation(np.kron(Z, Z), [at(0, 0), at(*offset)])
    spins = qg.GBP(
        hyper_ising(27, 27, 0.2, h=0.2), qg.Planar(16), output_inds=()
    )
    joint = spins.run().marginal(
        ["s11,11", f"s{11 + offset[0]},{11 + offset[1]}"]
    )
    assert found == pytest.approx(SPIN @ joint.data @ SPIN, abs=1e-7)


def test_cells_of_other_lattices_equal_their_tori():
    rng = np.random.default_rng(0)
    site = qtn.Tensor(1 + rng.random([2] * 6), "abcdef", "A")
    links = [("a", "b", (1, 0)), ("c", "d", (0, 1)), ("e", "f", (1, -1))]
    for cell, side in ((qg.UnitCell(site, links), 6), (qg.models.aklt(), 5)):
        solver = qg.NormGBP if cell.tn.num_tensors > 1 else qg.GBP
        torus = solver(cell.tile((side, side)), "r1").run().log_z / side**2
        assert solver(cell, "planar").run().log_z == pytest.approx(
            torus, abs=3e-4
        )


def test_a_large_torus_of_large_bonds_is_read_as_a_cell():
    psi, where = (
        qtn.PEPS.rand(6, 6, 3, seed=0, dist="uniform", cyclic=True),
        ((0, 0), (5, 0)),
    )
    gbp, loops = (
        qg.NormGBP(psi, qg.Planar(6)).run(),
        qg.NormGBP(psi, "bp").run(),
    )
    assert gbp.log_z == pytest.approx(
        np.log(loops.contract(gloops=8)), abs=1e-6
    )
    assert np.allclose(
        gbp.partial_trace(where), loops.partial_trace(where, gloops=8), 0, 1e-7
    )


def energy(convert, lattice, x, regions):
    """A loss of one array, on a finite or an infinite lattice."""
    if lattice == "finite":
        psi = mapped(qg.models.random_peps(3, 4, 2, 0.3), convert)
        psi[1, 1].modify(data=x)
        terms = {((1, 1), (1, 2)): H, ((0, 2), (1, 2)): H, ((0, 0), (2, 3)): H}
    else:
        psi = square_cell(x)
        terms = {(at(0, 0), at(1, 0)): H, (at(0, 0), at(1, 1)): H}
    options = {"regions": regions, "tol": 1e-12}
    value = qg.compute_local_expectation_gbp(psi, terms, **options)
    return value + qg.norm_gbp(psi, strip_exponent=True, **options)[1]


@pytest.mark.parametrize("start", ["real", "complex", "symmetric"])
@pytest.mark.parametrize("lattice", ["finite", "infinite"])
def test_gradients_equal_finite_differences(lattice, start):
    rng = np.random.default_rng(0)
    x, change = rng.random([2] * 5) - 0.3, rng.normal(size=[2] * 5)
    if start == "complex":
        x, change = x + 0.3j * rng.random(x.shape), change * (1 + 2j)
    if start == "symmetric":
        # a spin flip and the lattice's symmetries make singular values equal
        x = ising_site(0.12, 0, 4)
    live = torch.tensor(x, requires_grad=True)
    energy(torch.tensor, lattice, live, qg.Planar(24)).real.backward()
    up, down = (
        energy(np.array, lattice, x + h * change, qg.Planar(24))
        for h in (1e-4, -1e-4)
    )
    slope = np.vdot(live.grad.numpy(), change).real
    assert slope == pytest.approx((up - down).real / 2e-4, rel=1e-4)


@pytest.mark.parametrize("lattice", ["finite", "infinite"])
def test_every_backend_gives_one_gradient(lattice, inexact):
    x = np.random.default_rng(0).random([2] * 5) - 0.3
    live = torch.tensor(x, requires_grad=True)
    energy(torch.tensor, lattice, live, "auto").backward()
    for grad in (autograd.grad, lambda f: jax.jit(jax.grad(f))):
        found = grad(lambda a: energy(np.array, lattice, a, "auto"))(x)
        assert np.allclose(found, live.grad, 0, 1e-6)


def test_the_memory_of_a_gradient_does_not_grow_with_the_sweeps():
    def peak(beta):
        x, info = (
            torch.tensor(ising_site(beta / 2, 1e-3, 4), requires_grad=True),
            {},
        )
        tracemalloc.start()
        terms = {(at(0, 0), at(1, 0)): H}
        qg.compute_local_expectation_gbp(
            square_cell(x), terms, qg.Planar(6), info=info
        ).backward()
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used, info["iterations"]

    (_, _), (small, few), (large, many) = map(peak, (0.3, 0.3, 0.42))
    assert many > 2 * few and large < 1.3 * small


def test_corners_that_have_not_settled_are_not_converged():
    gbp = qg.GBP(qg.models.ising(0.44), qg.Planar(8))
    with pytest.warns(qg.ConvergenceWarning, match="planar"):
        assert gbp.run(30).status == "iteration limit"
    copy = pickle.loads(pickle.dumps(gbp)).run(tol=1e-6)
    assert copy.log_z == pytest.approx(onsager(0.44, 0.44), abs=2e-5)
    signed = square_cell(np.random.default_rng(1).normal(size=[3] * 4))
    with pytest.warns(qg.ConvergenceWarning, match="planar"):
        assert not qg.GBP(signed, qg.Planar(8)).run().converged


def test_messages_start_a_run_of_a_larger_bond():
    cell = qg.models.ising(0.4)
    cold = qg.GBP(cell, qg.Planar(16)).run()
    small = qg.GBP(cell, qg.Planar(8)).run()
    warm = qg.GBP(cell, qg.Planar(16), init=small.messages).run()
    assert warm.log_z == pytest.approx(cold.log_z, abs=1e-10)
    assert len(warm.mdiffs) < len(cold.mdiffs) / 2
    with pytest.raises(ValueError, match="other regions"):
        qg.GBP(cell, "planar", init=qg.GBP(cell, "r1").run().messages)


def test_what_has_no_meaning_in_the_plane_is_refused():
    gbp = qg.GBP(grid(3, 3), "planar").run()
    for call, text in (
        (lambda: qtn.TN3D_rand(3, 3, 3, 2).contract_gbp("planar"), "two dim"),
        (
            lambda: qtn.TN_rand_reg(30, 4, 2, seed=0).contract_gbp("planar"),
            "auto",
        ),
        (lambda: qg.GBP(qg.models.ice("diamond"), qg.Planar(4)), "two dim"),
        (lambda: grid(3, 3).contract_gbp("planar", gloops=4), "gloops"),
        (lambda: grid(3, 3).contract_gbp("planar", gauge="keep"), "gauge"),
        (
            lambda: grid(9, 9).contract_gbp(qg.Planar(16), max_memory=1e4),
            "max_bond",
        ),
        (lambda: gbp.contract(gloops=4), "gloops"),
        (lambda: gbp.sample(5), "samples"),
        (lambda: gbp.region_graph, "region graph"),
        (lambda: qg.RegionGraph(grid(3, 3), "planar"), "region graph"),
        (lambda: qg.Planar(0), "max_bond"),
        (lambda: qg.Planar(2.5), "max_bond"),
    ):
        with pytest.raises(ValueError, match=text):
            call()


def test_under_auto_every_member_and_option_keeps_working(inexact):
    tn, info = ising(8, 8, 0.3, h=0.1), {}
    gbp = qg.GBP(tn).run(info=info)
    assert (info["regions"], info["max_bond"]) == ("planar", 8)
    assert gbp.log_z == pytest.approx(exact_log(tn), abs=1e-10)
    assert gbp.region_graph.parents and gbp.plot()
    assert gbp.sample(2000).log_z == pytest.approx(gbp.log_z, abs=0.05)
    assert np.log(gbp.contract(gloops=6)) == pytest.approx(gbp.log_z, abs=1e-2)
    assert log_z(tn, "r1", init=gbp.messages) == pytest.approx(log_z(tn, "r1"))
    bp = qg.GBP(tn, "bp").run().messages
    for option in (
        {"gloops": 0},
        {"method": "damped"},
        {"gauge": "keep"},
        {"init": bp},
    ):
        tn.contract_gbp(info=info, **option)
        assert info["regions"] != "planar" and info["converged"]


@pytest.mark.parametrize("regions", ["planar", "auto"])
def test_the_memory_limit_holds(regions):
    psi = qg.models.random_peps(7, 7, 4, 0.3)
    terms = qtn.LocalHam2D(7, 7, H).terms
    qtn.PEPS.rand(3, 3, 4).compute_local_expectation_gbp(
        {(1, 1): Z}, "bp", gloops=4
    )
    tracemalloc.start()
    psi.compute_local_expectation_gbp(
        terms, regions, max_memory=4e7, info=(info := {})
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert info["converged"] and peak < 4e7


def honeycomb_dimers():
    one = 1.0 * (np.indices((2, 2, 2)).sum(0) == 1)
    return qg.UnitCell(
        qtn.Tensor(one, "xru", "A") & qtn.Tensor(one, "xld", "B"), SQUARE
    )


def chains():
    along, across = (np.exp(j * np.outer(SPIN, SPIN)) for j in (3.0, 0.002))
    return square_cell(
        np.einsum("su,sl,sd,sr->uldr", across, np.eye(2), np.eye(2), along)
    )


def square_dimers(side):
    tn = qtn.TN_dimer_covering_from_edges(qtn.edges_2d_square(side, side))
    modes = np.cos(np.pi * np.arange(1, side // 2 + 1) / (side + 1)) ** 2
    return untagged(tn, np.random.default_rng(0)), np.log(
        4 * np.add.outer(modes, modes)
    ).sum()


BARS = {
    "critical": (qg.models.ising(math.asinh(1) / 2), 0.9296953983416103, 1e-5),
    "ice": (qg.models.ice("square"), 1.5 * math.log(4 / 3), 5e-4),
    "honeycomb dimers": (honeycomb_dimers(), 0.3230659472, 1e-3),
    "weakly coupled chains": (chains(), onsager(3.0, 0.002), 1e-4),
    "dimers": (*square_dimers(20), 1e-4),
    "critical torus": (
        tn := ising(8, 8, 0.44, cyclic=True),
        exact_log(tn),
        1e-3,
    ),
}


@pytest.mark.parametrize("name", BARS)
def test_the_bar_of_the_planar_ladder_holds(name, inexact):
    tn, truth, target = BARS[name]
    ladder = next(x for x in ladders_for(problem_of(tn)) if x.name == "planar")
    (scheduler := Scheduler([ladder])).run(100, target)
    assert scheduler.best.error <= target
    for rung in scheduler.history:
        assert abs(rung.value - truth) <= rung.error


def test_compare_has_planar_rows():
    table = qg.compare(
        qg.models.spin_glass((8, 8), 0.8), methods=["gbp"], max_seconds=5
    )
    errors = [row.error for row in table.rows if row.curve == "our planar"]
    assert len(errors) == 4 and errors[0] > errors[-1] < 1e-10


def rotated_cell(filled, seed, orthogonal):
    """Ice (2 bonds filled) or dimers (1), in a scrambled gauge."""
    G, H = np.random.default_rng(seed).normal(size=(2, 2, 2))
    if orthogonal:
        G, H = np.linalg.qr(G)[0], np.linalg.qr(H)[0]
    rule = 1.0 * (np.indices([2] * 4).sum(0) == filled)
    inverse = np.linalg.inv
    a = np.einsum("lrud,la,br,uc,ed->abce", rule, G, inverse(G), H, inverse(H))
    links = [("r", "l", (1, 0)), ("u", "d", (0, 1))]
    return qg.UnitCell(qtn.Tensor(a, "lrud"), links)


@pytest.mark.parametrize(
    "case", [(2, 3, True), (2, 1, True), (2, 4, False), (1, 1, False)]
)
def test_corners_of_orthogonal_phases_are_no_answer(case):
    with warnings.catch_warnings(action="ignore"):
        gbp = qg.GBP(rotated_cell(*case), qg.Planar(8)).run(600, tol=1e-4)
    truth = (4 / 3) ** 1.5 if case[0] == 2 else 1.338515
    assert math.exp(gbp.log_z) == pytest.approx(truth, abs=2e-3)


def test_a_time_limit_that_suffices_keeps_the_planar_default():
    budget = Budget(seconds=5)
    source = read_source(ising(40, 40, 0.4407), None, False, budget)
    first = next_attempt(NetworkCache(source, budget), Settings(), [])
    assert first.name == "planar"


@pytest.mark.parametrize("seed", [0, 3, 7])
@pytest.mark.parametrize("dim, beta", [(2, 0.7), (3, 0.5)])
def test_an_antiferromagnet_keeps_its_value_in_any_gauge(dim, beta, seed):
    def cell(beta, G):
        W = np.exp(beta * np.array([[1, -1], [-1, 1.0]]))
        matrices, names = [W @ G, np.linalg.inv(G).T] * dim, "abcdef"
        legs = [x for k, w in enumerate(matrices) for x in (w, [9, k])]
        site = qtn.Tensor(np.einsum(*legs, range(2 * dim)), names[: 2 * dim])
        offsets = map(tuple, np.eye(dim, dtype=int).tolist())
        return qg.UnitCell(site, list(zip(names[::2], names[1::2], offsets)))

    G = np.random.default_rng(seed).normal(size=(2, 2, 2))
    found = qg.contract_gbp(cell(-beta, G[0] + 1j * G[1]))
    assert found == pytest.approx(qg.contract_gbp(cell(beta, np.eye(2))), 2e-4)
