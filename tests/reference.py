"""GBP as the paper states it, with sets, dense arrays and no shortcuts."""

from itertools import combinations

import numpy as np


def closure(parents):
    """Every region with its counting number."""
    regions = set(parents)
    while (
        new := {a & b for a, b in combinations(regions, 2) if a & b} - regions
    ):
        regions |= new
    counts = {}
    for region in sorted(regions, key=len, reverse=True):
        counts[region] = 1 - sum(c for r, c in counts.items() if r > region)
    return counts


def solve(tn, parents, damping=0.6, tol=1e-11):
    """ln Z, and each region's belief with its axes in sorted order."""
    sizes, counts = tn.ind_sizes(), closure(parents)

    def spread(x, inds, region):
        x = np.transpose(x, np.argsort(inds))
        return x.reshape(
            [sizes[k] if k in inds else 1 for k in sorted(region)]
        )

    def factor(region):
        product = np.ones([sizes[k] for k in sorted(region)])
        for t in tn:
            if set(t.inds) <= region:
                product = product * spread(t.data, t.inds, region)
        return product

    F = {region: factor(region) for region in counts}
    children = [b for b in counts if b not in parents]
    m = {
        (a, b): np.ones_like(F[b]) for b in children for a in parents if b < a
    }

    def belief(a, without=None):
        p = F[a]
        for b in children:
            if b < a and b != without:
                p = p * spread(m[a, b], sorted(b), a)
        return p / p.sum()

    p, change = {}, 1.0
    while change > tol:
        change = 0.0
        for b in children:
            mu = {
                a: belief(a, b).sum(
                    tuple(i for i, k in enumerate(sorted(a)) if k not in b)
                )
                for a in parents
                if b < a
            }
            q = F[b] ** counts[b] * np.prod(list(mu.values()), axis=0)
            q = q ** (1 / (len(mu) + counts[b]))
            p[b] = q / q.sum()
            for a in mu:
                old, new = (
                    m[a, b] / m[a, b].sum(),
                    q / mu[a] / (q / mu[a]).sum(),
                )
                change = max(change, abs(new - old).max())
                m[a, b] = damping * old + (1 - damping) * new
    p |= {a: belief(a) for a in parents}
    log_z = sum(
        c * (p[r] * np.log(F[r] / p[r])).sum() for r, c in counts.items()
    )
    return log_z, p
