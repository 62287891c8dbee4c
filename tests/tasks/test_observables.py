"""Marginals, environments and gradients of flat networks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quimb.tensor as qtn
import torch
from helpers import (
    exact,
    grid,
    hyper_ising,
    ising,
    jax_gradients,
    log_z,
    mapped,
)

import quimb_gbp as qg


def exact_environment(tn, tags, inds):
    rest = tn.select(tags, "!any")
    return rest.contract(all, output_inds=inds).data / exact(tn)


def exact_marginal(tn, inds):
    return tn.contract(all, output_inds=inds).data / exact(tn)


EXACT = {
    "tree": (qtn.TN_rand_tree(12, 3, seed=1, dtype="complex128"), "bp"),
    "ladder": (grid(2, 6), "r2"),
    "signed ladder": (grid(2, 5, dist="normal"), "r2"),
    "ladder with zeros": (qg.models.spin_glass((2, 6), 0.7, seed=1), "r2"),
}


@pytest.mark.parametrize("case", EXACT)
def test_local_quantities_are_exact_where_gbp_is(case, approximate):
    tn, regions = EXACT[case]
    gbp = qg.GBP(tn, regions).run(tol=1e-12)
    inds, tags = list(tn.ind_map), tn.site_tags
    for chosen in ([inds[3]], inds[:2], [inds[-1], inds[0]]):
        found = gbp.marginal(chosen)
        assert found.inds == tuple(chosen)
        assert np.allclose(found.data, exact_marginal(tn, chosen), atol=1e-9)
    for chosen in ([tags[2]], tags[:2], [tags[0], tags[-1]], tags[1:4]):
        found = gbp.environment(chosen)
        assert set(found.inds) == set(tn.select_any(chosen).outer_inds())
        assert np.allclose(
            found.data, exact_environment(tn, chosen, found.inds), atol=1e-8
        )


@pytest.mark.parametrize("gauge", ["keep", "uniform"])
@pytest.mark.parametrize("tags", [["I2,2"], ["I2,2", "I2,3"]])
def test_environments_beat_bp_on_a_lattice(gauge, tags):
    tn, errors = ising(6, 6, 0.3, h=0.05), []
    for regions in ("r1", "bp"):
        found = qg.GBP(tn, regions, gauge=gauge).run().environment(tags)
        truth = exact_environment(tn, tags, found.inds)
        errors.append(np.linalg.norm(found.data - truth))
    assert 3 * errors[0] < errors[1]


def test_hyper_indices_have_marginals_and_environments():
    tn = hyper_ising(2, 5, 0.5, h=0.2)
    gbp = qg.GBP(tn, "r1", output_inds=()).run(tol=1e-12)
    for inds in (["s0,1"], ["s0,0", "s1,4"]):
        assert np.allclose(
            gbp.marginal(inds).data, exact_marginal(tn, inds), atol=1e-9
        )
    found = gbp.environment(["I0,1", "I0,2"])
    rest = tn.select(["I0,1", "I0,2"], "!all")
    assert np.allclose(
        found.data, rest.contract(all, output_inds=found.inds).data / exact(tn)
    )


def test_multibonds_and_trivial_bonds_come_back_as_given(approximate):
    rng = np.random.default_rng(0)
    a = qtn.Tensor(rng.random((2, 1, 3, 2)), "wxyz", "A")
    tn = (
        a
        & qtn.Tensor(rng.random((3, 2, 1)), "ywx", "B")
        & qtn.Tensor(rng.random(2), "z", "C")
    )
    gbp = qg.GBP(tn).run()
    found = gbp.environment("A")
    assert found.inds == a.inds
    assert np.allclose(found.data, exact_environment(tn, ["A"], a.inds))
    assert np.allclose(
        gbp.marginal(["y", "x", "z"]).data, exact_marginal(tn, ["y", "x", "z"])
    )
    for call in (gbp.marginal, gbp.environment):
        with pytest.raises(ValueError, match="nowhere"):
            call("nowhere")


def finite_differences(tn, tag, regions):
    """One-sided and of second order, so that no zero turns negative."""
    data, step = tn[tag].data, 1e-5
    gradients = np.zeros(data.shape)
    for entry in np.ndindex(data.shape):
        values = []
        for k in range(3):
            moved, x = tn.copy(), data.copy()
            x[entry] += k * step
            moved[tag].modify(data=x)
            values.append(log_z(moved, regions, tol=1e-11))
        gradients[entry] = np.dot(values, [-1.5, 2, -0.5]) / step
    return gradients


@pytest.mark.parametrize("regions", ["bp", "r1", "r2"])
@pytest.mark.parametrize("zeros", [False, True])
def test_gradients_equal_finite_differences(regions, zeros):
    tn = ising(3, 4, 0.4, j=-1.0, h=0.2) if zeros else grid(3, 4)
    tag = min(("I1,1", "I1,2"), key=lambda k: np.count_nonzero(tn[k].data))
    assert tn[tag].data.all() != zeros
    expected = finite_differences(tn, tag, regions)

    found = qg.GBP(tn, regions).run(tol=1e-11).environment(tag)
    assert np.allclose(found.data, expected, atol=1e-6)

    live = mapped(tn, lambda x: torch.tensor(x, requires_grad=True))
    live.contract_gbp(regions, tol=1e-11).log().backward()
    assert np.allclose(live[tag].data.grad, expected, atol=1e-6)

    def loss(tn):
        return tn.contract_gbp(regions, tol=1e-11, strip_exponent=True)[1]

    gradient = jax_gradients(loss, tn)[tag].data
    assert np.allclose(gradient * np.log(10), expected, atol=1e-6)


def test_complex_gradients_equal_those_of_exact_contraction(approximate):
    tn = qtn.TN_rand_tree(6, 2, seed=0, dtype="complex128")
    gradients = []
    for contract in (qg.contract_gbp, exact):
        live = mapped(tn, lambda x: torch.tensor(x, requires_grad=True))
        (contract(live) * (1 + 2j)).real.backward()
        gradients.append(torch.cat([x.grad.ravel() for x in live.arrays]))
    assert torch.allclose(*gradients, atol=1e-9)


def test_jax_differentiates_without_jit_too():
    tn = mapped(grid(2, 3), jnp.array)
    ours = jax_gradients(lambda tn: tn.contract_gbp("r2"), tn, jit=False)
    for found, expected in zip(ours.arrays, jax_gradients(exact, tn).arrays):
        assert np.allclose(found, expected, rtol=1e-8)


def test_the_compiled_program_does_not_grow_with_the_iterations():
    arrays, skeleton = qtn.pack(grid(3, 3))

    def length(n):
        def loss(arrays):
            tn = qtn.unpack(arrays, skeleton)
            return tn.contract_gbp("r1", tol=0, max_iterations=n)

        lowered = jax.jit(jax.grad(loss)).lower(arrays)
        return len(lowered.as_text().splitlines())

    assert length(10) == length(100_000)


@pytest.mark.parametrize("regions", ["bp", "r1"])
def test_entries_that_break_a_conservation_law_have_no_environment(regions):
    # one more monomer cannot be matched, so Z does not depend on its weight
    tn = qtn.TN_dimer_covering_from_edges(qtn.edges_2d_square(4, 4))
    gbp = qg.GBP(tn, regions).run()
    for tags in (tn.site_tags[5:6], tn.site_tags[5:7]):
        found = gbp.environment(tags)
        allowed = exact_environment(tn, tags, found.inds) != 0
        assert (found.data[allowed] > 0).all()
        assert found.data.flat[len(tags) - 1] == 0
    live = mapped(tn, lambda x: torch.tensor(x.copy(), requires_grad=True))
    live.contract_gbp("bp").log().backward()
    expected = qg.GBP(tn, "bp").run().environment(tn.site_tags[5]).data
    assert np.allclose(live[tn.site_tags[5]].data.grad, expected, atol=1e-6)


def test_derivatives_that_gbp_lacks_are_never_silently_wrong():
    shift = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    tn = mapped(grid(2, 2), lambda x: torch.tensor(x) + shift)
    (gradient,) = torch.autograd.grad(
        tn.contract_gbp(), shift, create_graph=True
    )
    assert torch.isfinite(gradient)
    assert not torch.isfinite(torch.autograd.grad(gradient, shift)[0])
    with pytest.warns(UserWarning, match="has no gradient"):
        qg.GBP(tn).run().environment("I0,0")
    with pytest.warns(UserWarning, match="contracts to zero"):
        assert mapped(tn, lambda x: 0 * x).contract_gbp() == 0
