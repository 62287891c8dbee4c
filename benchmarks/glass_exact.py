"""The exact ln Z of `qg.models.spin_glass`, by methods of its own."""

import math

import numpy as np
import quimb.tensor as qtn


def couplings(shape, cyclic, seed):
    """The couplings, drawn in the order in which the model draws them."""
    rng, found = np.random.default_rng(seed), {}

    def draw(a, b):
        if (bond := frozenset((a, b))) not in found:
            found[bond] = float(rng.choice([-1.0, 1.0]))
        return found[bond]

    build = getattr(qtn, f"TN{len(shape)}D_classical_ising_partition_function")
    build(*shape, beta=1.0, j=draw, cyclic=cyclic)
    return found


def exact_log_z(shape, beta, cyclic, seed=0):
    J = couplings(shape, cyclic, seed)
    return torus(shape[0], beta, J) if cyclic else layers(shape, beta, J)


def layers(shape, beta, J):
    """A transfer matrix on the spins of one layer of an open lattice."""
    sites = list(np.ndindex(*shape[:-1]))
    v, log = np.ones(2 ** len(sites)), 0.0

    def weight(a, b):
        return np.exp(
            beta * J[frozenset((a, b))] * np.array([[1, -1], [-1, 1]])
        )

    for z in range(shape[-1]):
        for i, site in enumerate(sites):
            if z:
                w = weight((*site, z - 1), (*site, z))
                v = np.einsum("ab,ibj->iaj", w, v.reshape(2**i, 2, -1)).ravel()
            for k, other in enumerate(sites[:i]):
                if frozenset(bond := ((*other, z), (*site, z))) in J:
                    view = v.reshape(2**k, 2, 2 ** (i - k - 1), 2, -1)
                    view *= weight(*bond)[:, None, :, None]
        log += math.log(v.max())
        v /= v.max()
    return log + math.log(v.sum())


def torus(L, beta, J):
    """The four Kac-Ward determinants of a square torus.

    Each is the square of a signed sum over loops. The sign of its root is
    followed from beta = 0, along a complex path that avoids the real zeros.
    """
    moves = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    links = []
    for x, y, d in np.ndindex(L, L, 4):
        there = (x + moves[d][0]) % L, (y + moves[d][1]) % L
        wraps = [there[0] != x + moves[d][0], there[1] != y + moves[d][1]]
        for turn in (-1, 0, 1):
            onward = 4 * (there[0] * L + there[1]) + (d + turn) % 4
            sign = J[frozenset(((x, y), there))]
            links.append((4 * (x * L + y) + d, onward, sign, turn, *wraps))
    rows, columns, sign, turn, wrap_x, wrap_y = np.array(links, dtype=int).T
    t, total = math.tanh(beta), 0.0
    for a, b in np.ndindex(2, 2):
        matrix = np.zeros((4 * L * L,) * 2, dtype=complex)
        twist = (-1.0) ** (a * wrap_x + b * wrap_y)
        matrix[rows, columns] = sign * twist * np.exp(0.25j * math.pi * turn)
        # each factor 1 - t * eigenvalue has its own root, continuous in t
        logs = np.log(1 - (t + 1e-7j) * np.linalg.eigvals(matrix))
        total += (-1 if a == b == 0 else 1) * np.exp(logs.sum() / 2).real / 2
    return L * L * math.log(2 * math.cosh(beta) ** 2) + math.log(total)
