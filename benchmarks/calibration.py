"""Whether the error bars hold, and whether the default warns when far off.

Exact contraction is ruled out. Arguments are the time limits, by default 0.5
and 5 seconds; "held-out" for only the families that the rule was not fixed on;
and "verbose" for a row for each network.
"""

import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import hard
import held_out
import known
import numpy as np
from common import header, row

import quimb_gbp as qg
from quimb_gbp._auto.settings import Settings, ruling_out
from quimb_gbp._front.estimate import read_problem
from quimb_gbp._front.route import Options, Route

NETWORKS = 12


def output_inds(tn):
    """All but a state are summed over any open index."""
    is_state = hasattr(tn, "site_ind_id") or isinstance(tn, qg.UnitCell)
    return None if is_state else ()


def default(tn, terms):
    """The default's value, what counts as far off, and if it warned."""
    problem = read_problem(tn, terms, output_inds(tn), Settings())
    source = problem.cache.source
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        route = Route(source, Options.of("default", "auto", max_time=30))
        value = route.answer(problem.question).values.sum().real
    kinds = qg.AccuracyWarning, qg.ConvergenceWarning
    warned = any(issubclass(w.category, kinds) for w in seen)
    if terms:
        return value, problem.spans[0] / 10, warned
    far = max(0.01 * (source.factor.max() + 1), 0 if source.dim else 1)
    return value + problem.offset, far, warned


def trial(limits, case):
    """How far off the default is, if it warns, and each error and bar."""
    family, number = case
    rng = np.random.default_rng([zlib.crc32(family.__name__.encode()), number])
    warnings.simplefilter("ignore")
    tn, terms, truth = family(rng)
    with ruling_out("exact"):
        value, far, warned = default(tn, terms)
        found = [
            qg.estimate(tn, terms, max_time=t, output_inds=output_inds(tn))
            for t in limits
        ]
    if "verbose" in sys.argv:
        row(family.__name__, number, f"{truth:.6g}", *found)
    # the truth has its own rounding
    errors = [max(abs(x.value - truth) - 1e-12 * abs(truth), 0) for x in found]
    return abs(value - truth) / far, warned, *errors, *(x.error for x in found)


def report(name, families, limits):
    cases = [(family, k) for family in families for k in range(NETWORKS)]
    with ProcessPoolExecutor(2) as pool:
        off, warned, *rest = np.array(
            [*pool.map(partial(trial, limits), cases)]
        ).T
    header(
        f"{name}: {len(cases)} networks",
        "inf",
        "Covered",
        "Over 3 bars",
        "Over 5",
        "Worst",
        "Bar / error",
    )
    for seconds, error, bar in zip(limits, rest, rest[len(limits) :]):
        error, bar = error[finite := np.isfinite(bar)], bar[finite]
        bars = error / np.maximum(bar, 1e-300)
        row(
            f"{seconds} s",
            f"{1 - finite.mean():.0%}",
            f"{(bars <= 1).mean():.0%}",
            (bars > 3).sum(),
            (bars > 5).sum(),
            f"{bars.max():.1f}",
            f"{np.median(bar) / np.median(error):.1f}",
        )
    for what, chosen in (
        ("far off", ~(off < 1)),
        ("ten times closer", off < 0.1),
    ):
        print(
            f"Defaults {what}: {warned[chosen].sum():.0f} of {chosen.sum()} "
            "warn."
        )


if __name__ == "__main__":
    times = [float(x) for x in sys.argv[1:] if x[0].isdigit()] or [0.5, 5.0]
    # compile before any clock runs
    qg.estimate(
        qg.models.spin_glass((8, 8, 8), 0.3), max_time=60, target_error=0.05
    )
    if "held-out" not in sys.argv:
        own = known.FAMILIES + hard.FAMILIES
        report("The rule's own families", own, times)
    report("Held out", held_out.FAMILIES, times)
