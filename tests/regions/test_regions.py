import pickle
from collections import Counter

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp
import reference
from helpers import exact_log, grid, hyper_ising, ising, log_z, positive

import quimb_gbp as qg

pytestmark = pytest.mark.quick


def loop_sizes(tn):
    """How many R1 plaquettes there are of each size."""
    graph = qg.RegionGraph(tn, "r1", output_inds=())
    own = {frozenset(t.inds) for t in tn}
    return Counter(len(p) for p in graph.parents if p not in own)


def untagged(tn):
    return qtn.TensorNetwork([qtn.Tensor(t.data, t.inds) for t in tn])


@pytest.mark.parametrize("strip", [False, True])
@pytest.mark.parametrize(
    "edges, expected",
    [
        (qtn.edges_2d_square(4, 5), {4: 12}),
        (qtn.edges_2d_square(5, 6, cyclic=True), {4: 30}),
        (qtn.edges_2d_hexagonal(5, 5, cyclic=True), {6: 25}),
        (qtn.edges_2d_triangular(5, 5, cyclic=True), {3: 50}),
        (qtn.edges_2d_kagome(5, 5, cyclic=True), {3: 50, 6: 25}),
        (qtn.edges_3d_cubic(3, 3, 3), {4: 36}),
        (qtn.edges_3d_cubic(5, 5, 5, cyclic=True), {4: 375}),
        (list(nx.petersen_graph().edges), {5: 12}),
        (list(nx.cycle_graph(23).edges), {23: 1}),
    ],
)
def test_plaquettes_are_the_faces(edges, expected, strip):
    tn = positive(edges)
    assert loop_sizes(untagged(tn) if strip else tn) == expected


@pytest.mark.parametrize("L", [3, 4, 5])
def test_loops_that_wind_around_a_torus_are_left_out(L):
    assert loop_sizes(ising(L, L, 0.3, cyclic=True)) == {4: L * L}
    assert loop_sizes(hyper_ising(L, L, 0.3, cyclic=True)) == {4: L * L}
    assert loop_sizes(qg.models.ising(0.3, shape=(L, L))) == {4: L * L}
    cubic = qtn.TN3D_classical_ising_partition_function(
        L, L, L, 0.3, cyclic=True
    )
    assert loop_sizes(cubic) == {4: 3 * L**3}


def test_a_long_thin_torus_has_no_winding_plaquette():
    assert loop_sizes(ising(40, 4, 0.3, cyclic=True)) == {4: 160}
    assert loop_sizes(ising(3, 40, 0.3, cyclic=(True, False))) == {4: 117}


@pytest.mark.parametrize("seed", range(3))
def test_each_bond_of_a_random_graph_gets_its_shortest_loop(seed):
    graph = nx.random_regular_graph(3, 30, seed=seed)
    tn = positive(list(graph.edges))
    own = {frozenset(t.inds) for t in tn}
    loops = set(qg.RegionGraph(tn, "r1").parents) - own
    for a, b in list(graph.edges):
        (bond,) = qtn.bonds(tn[f"I{a}"], tn[f"I{b}"])
        cut = nx.restricted_view(graph, [], [(a, b)])
        shortest = nx.shortest_path_length(cut, a, b) + 1
        assert min(len(loop) for loop in loops if bond in loop) == shortest


@pytest.mark.parametrize(
    "tn, regions",
    [
        (ising(4, 5, 0.3), "r1"),
        (ising(4, 4, 0.3, cyclic=True), "r2"),
        (ising(4, 4, 0.3), qg.Loops(6)),
        (ising(5, 5, 0.3), qg.Windows(3)),
        (hyper_ising(4, 4, 0.3), "r1"),
        (positive(qtn.edges_2d_kagome(3, 3)), "r2"),
        (positive(qtn.edges_3d_cubic(3, 3, 3)), "r1-voxels"),
        (qtn.TN_rand_reg(16, 3, 2, seed=1), "r1"),
    ],
)
def test_counting_numbers_equal_quimbs(tn, regions):
    graph = qg.RegionGraph(tn, regions, output_inds=())
    ours = {r: c for r, c in graph.counting_numbers.items() if c}
    assert graph.counting_numbers == reference.closure(graph.parents)
    # quimb takes only one round of intersections, so it is given them all
    assert ours == dict(qbp.gen_region_counts(graph.counting_numbers))
    assert graph.cost == sum(2 ** len(p) for p in graph.parents)


def test_tags_tids_and_indices_name_the_same_regions():
    tn = grid(3, 3)
    tags = [
        [f"I{i + a},{j + b}" for a in (0, 1) for b in (0, 1)]
        for i in range(2)
        for j in range(2)
    ]
    tids = [list(tn.select_any(row).tensor_map) for row in tags]
    inds = [set(tn.select_any(row).ind_map) for row in tags]
    expected = set(qg.RegionGraph(tn, "r2").parents)
    for regions in (tags, tids, inds, qg.Windows(2), qg.Loops(4)):
        assert set(qg.RegionGraph(tn, regions).parents) == expected


def test_builders_give_the_expected_regions():
    def count(tn, regions):
        return len(qg.RegionGraph(tn, regions, output_inds=()).parents)

    assert count(ising(5, 5, 0.3), qg.Loops(6)) == 24
    assert count(ising(5, 5, 0.3), qg.Joined("r2")) == 24
    assert count(ising(6, 6, 0.3, cyclic=True), qg.Windows((2, 3))) == 36
    assert count(hyper_ising(5, 5, 0.3), qg.Windows(3)) == 9
    assert count(ising(5, 6, 0.3), qg.Blocks(2)) == 9
    assert count(positive(qtn.edges_3d_cubic(4, 3, 3)), "r2-voxels") == 12
    assert count(qg.models.ising(0.3), qg.Windows(3)) == 1


def test_blocks_equal_bp_on_the_contracted_blocks():
    tn = grid(4, 4)
    blocks = [
        tn.select_any(
            [f"I{i + a},{j + b}" for a in (0, 1) for b in (0, 1)]
        ).contract()
        for i in (0, 2)
        for j in (0, 2)
    ]
    coarse = qtn.TensorNetwork(blocks).fuse_multibonds()
    expected = qbp.contract_d1bp(coarse, tol=1e-12, tol_rolling_diff=0.0)
    assert tn.contract_gbp(qg.Blocks(2)) == pytest.approx(expected, rel=1e-10)


def test_strips_of_windows_are_exact():
    tn = grid(3, 6)
    assert log_z(tn, qg.Windows((3, 2))) == pytest.approx(
        exact_log(tn), abs=1e-10
    )


def test_a_region_graph_serves_every_network_of_its_shape():
    first = ising(4, 4, 0.2)
    graph = pickle.loads(pickle.dumps(qg.RegionGraph(first, "r1")))
    shuffled = qtn.TensorNetwork(first.tensors[::-1])
    for tn in (first, ising(4, 4, 0.4), shuffled):
        assert log_z(tn, graph) == pytest.approx(log_z(tn, "r1"), abs=1e-10)
    with pytest.raises(ValueError, match="another shape"):
        qg.GBP(ising(4, 5, 0.2), graph)


@pytest.mark.parametrize(
    "tn, name",
    [
        (ising(6, 6, 0.3), "r2"),
        (ising(40, 40, 0.3), "r1"),
        (grid(5, 5, 3), "r1"),
        (qtn.PEPS.rand(4, 4, 2), "r1"),
        (qtn.TN_rand_tree(9, 2), "bp"),
        (qg.models.spin_glass((3, 3, 3), 0.5), "r1-voxels"),
        (qg.models.ice("diamond"), "r1-voxels"),
    ],
)
def test_auto_follows_geometry_and_cost(tn, name):
    assert qg.RegionGraph(tn).name == name


def test_auto_avoids_plaquettes_that_overlap_heavily():
    edges = list(nx.complete_bipartite_graph(8, 8).edges)
    tn = qtn.HTN_classical_partition_function_from_edges(edges, 0.1)
    assert qg.RegionGraph(tn, output_inds=()).name == "bp"


def test_cages_are_found_from_the_graph():
    def sites(lattice, regions):
        graph = qg.RegionGraph(qg.models.ice(lattice), regions)
        return sorted(len(p) for p in graph.parents if len(p) > 4)

    assert sites("diamond", "r1-voxels") == [12, 12]
    assert sites("diamond", "r2-voxels") == [28, 28]
    assert sites("diamond", qg.Joined("r2-voxels")) == [38] * 4
    assert sites("hexagonal", "r1-voxels") == [9, 9, 15, 15]
    assert sites("hexagonal", qg.Cages(12, "r1")) == [15, 15]
    torus = untagged(qg.models.ice("diamond", (4, 4, 4)))
    assert (
        np.isin(
            [len(p) for p in qg.RegionGraph(torus, "r1-voxels").parents], 12
        ).sum()
        == 128
    )
