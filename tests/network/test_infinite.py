"""Unit cells, and the paper's classical results."""

import math
import warnings

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import kernel_of, log_z

import quimb_gbp as qg
from quimb_gbp import models


@pytest.mark.parametrize(
    "lattice, regions, expected",
    [
        ("square", "bp", 1.5),
        ("square", "r1", 1.51860977),
        ("square", "r2", 1.53094462),
        ("diamond", "bp", 1.5),
        ("diamond", "r1", 1.50398930),
        ("diamond", "r2", 1.50542790),
        ("diamond", "r1-voxels", 1.50519269),
        ("diamond", "r2-voxels", 1.50665304),
        ("hexagonal", "r1", 1.50426272),
        ("hexagonal", "r2", 1.50588152),
        ("hexagonal", qg.Cages(12, "r1"), 1.50537745),
        ("hexagonal", qg.Cages(12), 1.50660313),
        ("hexagonal", "r1-voxels", 1.50533385),
        ("hexagonal", "r2-voxels", 1.50666172),
    ],
    ids=str,
)
def test_the_residual_entropy_of_ice(lattice, regions, expected):
    cell = models.ice(lattice)
    found = math.exp(log_z(cell, regions) / cell.tn.num_tensors)
    assert found == pytest.approx(expected, abs=2e-8)


def test_a_sparse_region_keeps_only_its_allowed_configurations():
    cell = models.ice("diamond")
    gbp = qg.GBP(cell, "r2-voxels", max_memory=1e8).run()
    assert kernel_of(gbp)._parents.sizes.tolist() == [14850] * 2
    state = models.thermodynamics(gbp, cell, 1.0)
    assert (state.energy, math.exp(state.entropy)) == pytest.approx(
        (0, 1.50665304)
    )


def villain_plaquettes(beta):
    """The closed form of R1."""
    t = math.tanh(beta)
    u = (1 + math.sqrt(1 + 8 * t * t)) / (2 * t)
    g = (u - math.sqrt(u * u - 4)) / 2
    log = math.log(2 * math.cosh(beta) ** 2 * (1 - g**3 * t) ** 2 / (1 - g**4))
    return log, -2 / u, log - 2 * beta / u


def villain(beta, regions):
    cell = models.villain(beta)
    gbp = qg.GBP(cell, regions, init="uniform").run()
    return models.thermodynamics(gbp, cell, beta)


@pytest.mark.parametrize("beta", [0.1, 0.3, 0.5, 0.658, 0.8, 1, 1.5, 2, 3, 5])
def test_villain_r1_equals_its_closed_form(beta):
    found, expected = villain(beta, "r1"), villain_plaquettes(beta)
    assert found.log_z == pytest.approx(expected[0], abs=1e-10)
    assert found == pytest.approx(expected, abs=1e-6)


def test_villain_residual_entropies():
    assert villain(6.0, "r1").entropy == pytest.approx(0.26162, abs=1e-4)
    assert 0.282 < villain(6.0, "r2").entropy < 0.284


def test_villain_exact_values():
    assert models.villain_exact(1.0)[:2] == pytest.approx(
        (1.316070680789, -0.923785693335), abs=1e-10
    )
    catalan = 0.915965594177219
    assert models.villain_exact(8.0).entropy == pytest.approx(
        catalan / math.pi, abs=1e-6
    )


@pytest.mark.parametrize("shift, stable", [(-0.01, True), (0.01, False)])
def test_undamped_bp_loses_stability_on_villain(shift, stable):
    cell = models.villain(math.atanh(3**-0.5) + shift).supercell((2, 1))
    gbp = qg.GBP(
        cell,
        "bp",
        method="damped",
        damping=0.0,
        init="random",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qg.ConvergenceWarning)
        assert gbp.run(4000).converged == stable


@pytest.mark.parametrize(
    "temperature, ordered", [(2.42, True), (2.432, False)]
)
def test_the_ferromagnet_orders_at_kikuchis_temperature(temperature, ordered):
    gbp = qg.GBP(models.ising(1 / temperature), "r1").run(tol=1e-11)
    up, down = gbp.marginal("A0").data
    assert abs(up - down) > 0.1 if ordered else abs(up - down) < 1e-6


def random_cell(dim):
    x = np.random.default_rng(dim).random((2,) * 2 * dim) + 0.3
    inds = [f"{side}{k}" for k in range(dim) for side in "ab"]
    links = [
        (f"a{k}", f"b{k}", tuple(np.eye(dim, dtype=int)[k]))
        for k in range(dim)
    ]
    return qg.UnitCell(qtn.Tensor(x, inds, "A"), links)


@pytest.mark.parametrize(
    "cell, shape, regions",
    [
        (random_cell(2), (5, 5), "bp"),
        (random_cell(2), (4, 4), "r1"),
        (random_cell(2), (5, 5), "r2"),
        (random_cell(3), (4, 4, 4), "r1-voxels"),
        (random_cell(4), (3, 3, 3, 3), "bp"),
        (models.villain(0.5), (6, 3), "r1"),
    ],
)
def test_a_cell_equals_the_torus_that_it_tiles(cell, shape, regions):
    expected = log_z(cell.tile(shape), regions) / math.prod(shape)
    assert log_z(cell, regions) == pytest.approx(expected, abs=1e-10)


def test_a_chain_gives_its_largest_eigenvalue():
    cell = random_cell(1)
    cell.tn.exponent = 2.0
    largest = max(abs(np.linalg.eigvals(cell.tn.arrays[0])))
    assert cell.tile([7], cyclic=False).outer_size() == 4
    assert qg.contract_gbp(cell) == pytest.approx(100 * largest, rel=1e-10)


def test_a_supercell_allows_neel_order():
    cell = models.ising(-0.7)
    larger = cell.supercell((2, 2))
    assert log_z(larger, "r1") / 4 == pytest.approx(
        log_z(models.ising(0.7), "r1"), abs=1e-9
    )


def test_marginals_reach_other_cells():
    cell = models.ising(0.3, h=0.1)
    ours = qg.GBP(cell, "r1").run(tol=1e-11).marginal(["A0", ((2, 0), "A0")])
    torus = qg.GBP(cell.tile((7, 7)), "r1").run(tol=1e-11)
    assert ours.inds == ("A0", "A0@2,0")
    assert np.allclose(
        ours.data, torus.marginal(["A0@0,0", "A0@2,0"]).data, atol=1e-9
    )


def test_quimbs_flat_infinite_class_is_accepted():
    itn = qtn.TensorNetworkInfinite2DFlat(qtn.GeometryInfinite2D.square())
    for kind in itn.geometry.site_type_neighbors:
        itn.add_fragment_site(
            ((0, 0), kind), models.ice("square").tn.arrays[0]
        )
    assert itn.contract_gbp("r1") ** 0.25 == pytest.approx(
        1.51860977, abs=1e-8
    )


@pytest.mark.parametrize(
    "links, text",
    [
        ([("r", "x", (1, 0))], "'x'.*not in the cell"),
        ([("r", "u", (1, 0))], "unequal sizes"),
        ([("r", "l", (1, 0)), ("r", "l", (0, 1))], "'r'.*twice"),
        ([("r", "l", (1, 0)), ("u", "d", (0, 0, 1))], "same length"),
        ([("r", "l", (0.5, 0))], "integers"),
        ([], "at least one link"),
    ],
)
def test_bad_links_are_refused_by_name(links, text):
    with pytest.raises(ValueError, match=text):
        qg.UnitCell(qtn.Tensor(np.ones((2, 2, 3, 3)), "lrud"), links)
