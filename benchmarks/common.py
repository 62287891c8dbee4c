"""Timing, memory and tables for the benchmarks."""

import math
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import quimb.tensor as qtn

from quimb_gbp._base import jit

# a warm-up on a small network is to compile all that the large one needs
jit.MODE = os.environ.setdefault("QUIMB_GBP_COMPILE", "always")
ising = qtn.TN2D_classical_ising_partition_function
warnings.filterwarnings("ignore", "Couldn't import `kahypar`")


def timed(function, *args, **options):
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    result = function(*args, **options)
    return result, time.perf_counter() - start


def best_time(function, *args, repeats=3):
    return min(timed(function, *args)[1] for _ in range(repeats))


def memory(field="VmHWM"):
    """This process's peak, or with "VmRSS" its current, memory in GB."""
    status = Path("/proc/self/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e9


def in_fresh_process(function, *args):
    """Call `function` in a new process, so that its peak memory is its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(function, *args).result()


def stripped_log(value):
    """ln |Z| from quimb's (mantissa, exponent)."""
    return math.log(abs(value[0])) + math.log(10) * float(value[1])


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_parts(*parts):
    """Run the parts that the command line names, or all of them."""
    for part in parts:
        if part.__name__.replace("_", "-") in sys.argv or len(sys.argv) == 1:
            part()
