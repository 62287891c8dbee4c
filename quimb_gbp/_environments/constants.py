"""The tuned numbers of the environments."""

#: GMRES keeps as many vectors as fit in so many entries, within these limits.
KRYLOV_ENTRIES, KRYLOV_VECTORS = 2**25, (20, 300)
#: Its aim. The absolute part spares it a gradient that is all rounding error.
GMRES_RTOL, GMRES_ATOL, GMRES_RESTARTS = 1e-9, 1e-13, 5
#: A residual beyond this, relative and absolute, makes a gradient unreliable.
RESPONSE_RTOL, RESPONSE_ATOL = 1e-5, 1e-11

#: A transfer matrix of up to this many rows is diagonalised whole.
DENSE_ROWS = 256
#: A larger one gets three eigenvalues, to see a tie, to near rounding error.
ARPACK_GOAL = {"k": 3, "ncv": 24, "tol": 1e-13}
#: Eigenvalues whose moduli are closer than `TIE` count as equal. A defective
#: one splits by the root of the rounding error, and so is told by left and
#: right eigenvectors whose overlap is below `DEFECTIVE`.
TIE, DEFECTIVE = 1e-9, 1e-7
#: No stretch of a chain, or search for a path, takes more tensors than this.
FARTHEST = 200_000

#: A total charge below this is rounding error. The charges are used only if
#: they solve their equations far better than that.
NEUTRAL, CHARGE_RESIDUAL = 1e-7, 1e-10
#: So LSQR runs down to rounding error, however ill-conditioned they are.
LSQR_GOAL = {"atol": 1e-15, "btol": 1e-15, "conlim": 0, "iter_lim": 5000}
#: Up to this many arrays of peak 1 stay in range without being rescaled.
UNSCALED_TERMS = 24

#: A ket is not joined to its bra if that makes more entries than this.
JOINED_ENTRIES = 2**15
#: Clusters of up to this many operations are stacked, since calls would be all
#: their cost, in pieces of so many entries.
STACKED_OPERATIONS, PIECE_ENTRIES = 30_000, 2**16
#: A run of this many clusters makes its leaves of up to that size at once.
RUN_CLUSTERS, BANKED_ENTRIES = 20_000, 2**14
#: Partial results are kept up to this many entries in all.
KEPT_ENTRIES = 2**24
#: Starting one product of a cluster counts as this many operations.
PER_CALL = 1e3
#: A chunk for an executor has at least this many operations.
CHUNK_OPERATIONS = 1e9
#: Clusters are refused beyond this many operations: some hours' work.
MOST_OPERATIONS = 1e14

#: A group with its paths is contracted within this many operations.
SKELETON_OPERATIONS = 1e10
#: No ratio of two contractions is scaled by more than e to this power.
LARGEST_LOG = 700.0
#: A ratio of eigenvalues below this is rounding error.
NO_DECAY = 1e-14
#: A second solve gets so many sweeps. A larger cell has found the same state
#: if ln Z for one cell agrees within this.
REPEATED_SWEEPS, SAME_LOG_Z = 3000, 1e-6
#: With a small field it aims at the first residual, and needs the second.
NUDGED_TOL, NUDGED_RESIDUAL = 2e-12, 1e-9
#: A small field moves the uniform gauge by less than this share, unless it
#: tips a choice of basis.
GAUGE_JUMP = 0.02

#: A rounding error counts as this many times the one measured. If that passes
#: the second number in ln Z, no digit is left.
ROUNDINGS, NO_DIGITS = 5, 0.5
#: Light phases together guide at least this share of the particles.
LEAST_SHARE = 0.1
#: The kernels keep a belief that should be zero below this.
ZERO_BELIEF = 1e-90
#: The relative size of a disturbance, and the sweeps over which it is watched
#: while it is so many times the fixed point's residual.
DISTURBANCE, RELAXING_SWEEPS, ABOVE_RESIDUAL = 1e-3, 16, 10

#: quimb's ``normalized="global"`` spreads the norm over so many tensors.
NORMALISED_TENSORS = 8
