"""Pauli strings, other product operators, and circuits."""

import itertools
import math

import autograd
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import Z, at, ising_site, ising_state, mapped, square_cell

import quimb_gbp as qg
from quimb_gbp._auto.settings import Settings
from quimb_gbp._front.circuits import shares_of


def exact_product(psi, where, letters):
    ket = psi.copy()
    for site, letter in zip(where, letters):
        ket.gate_inds_(qu.pauli(letter), [psi.site_ind(site)], contract=True)
    top, bottom = ((psi.H & x).contract_gbp("exact") for x in (ket, psi))
    return top / bottom


def tilted(*shape, **options):
    kind = qtn.PEPS if len(shape) == 2 else qtn.PEPS3D
    return kind.rand(*shape, 2, seed=1, dist="uniform", loc=-0.15, **options)


STRING = [(0, 0), (0, 1), (1, 1), (3, 2), (2, 3), (3, 3), (2, 0)]


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    "regions, gloops, slack",
    [
        ("exact", 0, 1e-11),
        (qg.Planar(32), 0, 1e-8),
        ("r1", 0, 0.01),
        ("bp", 0, 0.1),
        ("bp", 6, 0.01),
        ("r1", 4, 0.01),
    ],
)
def test_each_kind_measures_a_string(regions, gloops, slack, dtype):
    psi = tilted(4, 4, dtype=dtype)
    for letters in ("XXxXZXX", "XYIXXyX")[: 1 if slack > 1e-6 else 2]:
        terms = {tuple(STRING): letters}
        found = psi.compute_local_expectation_gbp(
            terms, regions, gloops=gloops
        )
        assert found == pytest.approx(
            exact_product(psi, STRING, letters), rel=slack
        )


def test_a_short_product_equals_its_matrix():
    psi, where = tilted(4, 4), ((1, 1), (1, 2), (2, 2))
    factors = [qu.pauli("X"), np.array([[0.0, 1], [0, 0]]), Z]
    a, b = (
        psi.compute_local_expectation_gbp({where: G}, "bp", gloops=6)
        for G in (factors, np.kron(np.kron(*factors[:2]), Z))
    )
    assert a == pytest.approx(b, abs=1e-13)


def test_a_string_of_two_hundred_sites_on_a_chain():
    psi = qtn.MPS_rand_state(200, 3, seed=0, dist="uniform")
    found = psi.compute_local_expectation_gbp({tuple(range(200)): "X" * 200})
    assert found == pytest.approx(
        exact_product(psi, range(200), "X" * 200), rel=1e-9
    )


def test_loops_correct_a_string_in_three_dimensions(approximate):
    psi, line = tilted(2, 2, 10), tuple((0, 1, k) for k in range(10))
    truth, terms = exact_product(psi, line, "X" * 10), {line: "X" * 10}
    plain = psi.compute_local_expectation_gbp(terms, "bp")
    assert (
        abs(psi.compute_local_expectation_gbp(terms) - truth)
        < abs(plain - truth) / 5
    )


def test_a_product_too_wide_for_a_patch_is_a_ratio_of_two_runs():
    psi = tilted(4, 4, 4)
    rng, ket = np.random.default_rng(0), psi.copy()
    factors = [np.diag(1 + 0.1 * rng.random(2)) for _ in psi.sites]
    for site, G in zip(psi.sites, factors):
        ket.gate_inds_(G**0.5, [psi.site_ind(site)], contract=True)
    found = psi.compute_local_expectation_gbp({psi.sites: factors}, "bp")
    assert found == pytest.approx(
        (ket.norm_gbp("bp") / psi.norm_gbp("bp")) ** 2
    )


def test_a_string_on_an_infinite_state():
    cell, line = (
        square_cell(ising_site(0.1, 0.2, 4)),
        [at(k, 0) for k in range(8)],
    )
    values = [
        qg.compute_local_expectation_gbp(
            cell, {tuple(line): "Z" * 8}, *how, gloops=n
        )
        for *how, n in (("planar", 0), ("bp", 6))
    ]
    assert values[1] == pytest.approx(values[0], rel=3e-3)


@pytest.mark.parametrize(
    "regions, gloops", [("exact", 0), ("bp", 4), (qg.Planar(8), 0)]
)
def test_a_string_has_a_gradient(regions, gloops):
    psi, line = (
        ising_state((3, 3), 0.2, 0.3),
        tuple(STRING[:3] + [(2, 1), (2, 2)]),
    )

    def value(x):
        terms = {line: [np.eye(2) * x + Z] * 5}
        ket = mapped(psi, lambda a: a + 0.1 * x)
        return ket.compute_local_expectation_gbp(
            terms, regions, gloops=gloops, tol=1e-13
        )

    slope = (value(0.3 + 1e-5) - value(0.3 - 1e-5)) / 2e-5
    assert autograd.grad(value)(0.3) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    "where, G, text",
    [
        ((0, 1, 2), "XZ", "2 factors, for 3"),
        ((0, 1), "XQ", "letter 'Q'"),
        ((0, 0), "XZ", "twice"),
        ((0, 3), "XZ", "no qubit"),
        ((0, 3), [Z, Z], "3x3"),
    ],
)
def test_a_bad_product_is_named(where, G, text):
    psi = qtn.MPS_product_state([np.ones(n) for n in (2, 2, 2, 3)])
    with pytest.raises(ValueError, match=text):
        psi.compute_local_expectation_gbp({where: G})


def random_circuit(seed, kind=qtn.Circuit, **options):
    rng, circuit = np.random.default_rng(seed), kind(7, **options)
    for _ in range(30):
        a, b, c = rng.permutation(7)[:3].tolist()
        gates = [
            ("H", a),
            ("RX", 0.4, a),
            ("T", a),
            ("RZZ", 0.7, a, b),
            ("CX", a, b),
        ]
        gates += [
            ("CZ", a, b),
            ("SWAP", a, b),
            ("FSIM", 0.3, 0.2, a, b),
            ("CCX", a, b, c),
        ]
        circuit.apply_gate(
            *gates[rng.integers(9 if kind is qtn.Circuit else 6)]
        )
    return circuit


@pytest.mark.parametrize("seed", range(6))
def test_cones_keep_the_value_of_any_term(seed):
    options = [
        {},
        {"psi0": qtn.MPS_rand_state(7, 2, seed=1)},
        {"gate_contract": False},
    ]
    circuit = random_circuit(seed, **options[seed % 3])
    if seed in (3, 4):
        circuit.apply_gate("X", 3, controls=(0, 1, 2))
        circuit.apply_gate_raw(np.diag([1.0, 0.5]), (6,))
    psi = circuit.psi
    terms = {(0,): "Z", (1, 4): "ZZ", (2, 5): "XI", (0, 1, 2, 3, 5): "ZXZYZ"}
    found = qg.compute_local_expectation_gbp(circuit, terms, return_all=True)
    state = psi.to_dense(optimize="greedy")
    state = state / np.linalg.norm(state)
    for where, letters in terms.items():
        G = qu.ikron([qu.pauli(k) for k in letters], [2] * 7, where)
        assert found[where] == pytest.approx(qu.expec(G, state), abs=1e-11)
    rho = qg.partial_trace_gbp(circuit, [1, 3])
    assert np.allclose(rho, qu.ptr(state, [2] * 7, [1, 3]), atol=1e-11)


@pytest.mark.parametrize(
    "kind", [qtn.CircuitMPS, qtn.CircuitPermMPS, qtn.CircuitDense]
)
def test_other_circuits_give_the_state_that_they_hold(kind):
    circuit = random_circuit(0, kind)
    found = qg.compute_local_expectation_gbp(circuit, {(1, 4): "ZZ"})
    assert found == pytest.approx(
        circuit.local_expectation(np.kron(Z, Z), (1, 4))
    )


def test_qaoa_on_a_complete_graph_is_exact():
    circuit, rng, info = qtn.Circuit(20), np.random.default_rng(0), {}
    couplings = np.zeros((20, 20))
    circuit.apply_gates(("H", q) for q in range(20))
    for a, b in itertools.combinations(range(20), 2):
        couplings[a, b] = couplings[b, a] = rng.choice([-1, 1]) / 20**0.5
        circuit.rzz(couplings[a, b], a, b)
    found = qg.compute_local_expectation_gbp(circuit, {(0,): "X"}, info=info)
    assert found == pytest.approx(np.cos(couplings[0]).prod(), abs=1e-12)
    assert info["regions"] == "exact"


def test_the_kicked_ising_circuit_on_127_qubits():
    rows = (
        (0, 13),
        (18, 32),
        (37, 51),
        (56, 70),
        (75, 89),
        (94, 108),
        (113, 126),
    )
    edges = [(q, q + 1) for first, last in rows for q in range(first, last)]
    bridges = (
        (0, 14, 18),
        (20, 33, 39),
        (37, 52, 56),
        (58, 71, 77),
        (75, 90, 94),
        (96, 109, 114),
    )
    for (a, m, b), k in itertools.product(bridges, range(4)):
        edges += [(a + 4 * k, m + k), (m + k, b + 4 * k)]
    circuit = qtn.Circuit(127)
    for _ in range(5):
        circuit.apply_gates(("RX", np.pi / 4, q) for q in range(127))
        circuit.apply_gates(("RZZ", -np.pi / 2, *edge) for edge in edges)
    # Begušić, Gray and Chan, arXiv:2308.05077
    total = qg.compute_local_expectation_gbp(
        circuit, {(q,): "Z" for q in range(127)}
    )
    assert total / 127 == pytest.approx(0.45280386917, abs=1e-9)
    string = {(13, 29, 31, 9, 30, 8, 12, 17, 28, 32): "XXXYYZZZZZ"}
    found = qg.compute_local_expectation_gbp(circuit, string)
    assert found == pytest.approx(-0.0128408955, abs=1e-9)


def test_a_hermitian_product_may_have_factors_that_are_not():
    psi, XZ = qtn.PEPS.rand(3, 3, 2, seed=1), np.array([[0.0, -1], [1, 0]])
    where = tuple(psi.sites[:6])
    right = psi.compute_local_expectation_gbp({where: "Y" * 6})
    found = qg.estimate(psi, {where: [XZ] * 6}, max_time=1)
    assert found.value == pytest.approx(-right.real, rel=1e-9)


def test_an_estimate_says_if_it_drops_an_imaginary_part():
    rho = qtn.PEPO.rand(3, 3, 2, seed=2, dtype=complex, dist="uniform")
    terms = {((0, 0), (1, 1), (2, 2)): "YXX"}
    assert "imaginary" in qg.estimate(rho, terms, max_time=1).doubts[0]


def test_results_say_how_an_operator_was_read():
    rho = qtn.PEPO.rand_herm(2, 3, 2, seed=0, dist="uniform")
    matrix = np.array(rho.to_dense())
    purity = qg.estimate(rho)
    assert purity.value == pytest.approx(np.log(np.vdot(matrix, matrix)))
    assert "ln Tr(ρ†ρ)" in repr(purity)
    assert "Tr(ρ†ρ)" in repr(qg.NormGBP(rho))
    assert "Tr(ρO) / Tr ρ" in repr(qg.estimate(rho, {(0, 0): "Z"}))
    closed = rho.reindex(
        {rho.lower_ind(s): rho.upper_ind(s) for s in rho.sites}
    )
    assert qg.estimate(closed).value == pytest.approx(np.log(matrix.trace()))


def deep_circuit(rows, columns, layers):
    circuit = qtn.Circuit(rows * columns)
    for _ in range(layers):
        circuit.apply_gates(("RX", 0.7, q) for q in range(circuit.N))
        for (a, b), (c, d) in qtn.edges_2d_square(rows, columns):
            circuit.rzz(0.9, columns * a + b, columns * c + d)
    return circuit


def test_wide_cones_of_few_qubits_share_the_state_vector():
    circuit, info = deep_circuit(3, 4, 6), {}
    terms = {(5, 6): "ZY", (0, 11): "XX", (9,): "Z"}
    many = dict.fromkeys(itertools.combinations(range(12), 2), "XY")
    (share,) = shares_of(circuit, many, Settings(), math.inf)
    assert share.psi.num_tensors == 1
    found = qg.compute_local_expectation_gbp(
        circuit, many | terms, return_all=True, info=info
    )
    vector = circuit.psi.to_dense(optimize="greedy")
    for where, letters in terms.items():
        G = qu.ikron([*map(qu.pauli, letters)], [2] * 12, where, sparse=True)
        expected = np.vdot(vector, G @ vector)
        assert found[where] == pytest.approx(expected, abs=1e-10)
    assert info["regions"] == "exact"


def test_a_product_of_clusters_that_blows_up_warns():
    psi = ising_state((4, 4), 0.2, 1e-3)
    terms = {((0, 0), (2, 1)): np.kron(Z, Z)}
    with pytest.warns(qg.AccuracyWarning, match="far from their sum"):
        value = psi.compute_local_expectation_gbp(terms, "bp", gloops=4)
    assert abs(value) > 1


def test_the_state_vector_keeps_ancillas_tags_and_the_exponent():
    start = qtn.MPS_rand_state(4, 2, seed=0, dtype=complex)
    start[0].modify(
        data=np.multiply.outer(start[0].data, [1, 0]) + 0.2,
        inds=(*start[0].inds, "ancilla"),
    )
    start.exponent = 400
    circuit = qtn.Circuit(psi0=start)
    circuit.apply_gates(deep_circuit(2, 2, 2).gates)
    found = qg.partial_trace_gbp(circuit, "I2")
    assert np.allclose(found, circuit.psi.partial_trace_gbp(2, "exact"))


def test_the_state_vector_takes_parameters_of_another_backend():
    torch = pytest.importorskip("torch")

    def value(angle):
        circuit = deep_circuit(2, 2, 2)
        circuit.apply_gate("RY", 0.3, 1, parametrize=True)
        circuit.set_params(dict.fromkeys(circuit.get_params(), angle))
        return qg.compute_local_expectation_gbp(circuit, {(1, 2): "XZ"}).real

    angle = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    value(angle).backward()
    ends = [value(np.array([0.3 + step])) for step in (1e-5, -1e-5)]
    assert angle.grad.item() == pytest.approx((ends[0] - ends[1]) / 2e-5, 1e-7)
