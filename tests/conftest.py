import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_ENABLE_X64", "1")
# the tests run in several processes, one a core
os.environ.setdefault("OMP_NUM_THREADS", "1")
