"""The tuned numbers of message passing."""

# Anderson acceleration

#: The history is this deep from these many entries of the state. A large one
#: costs as much to go through as a sweep does.
ANDERSON_DEPTHS = {0: 8, 2**17: 5, 2**25: 3}
#: A state of `HUGE_STATE` entries takes so many sweeps without any. Away from
#: a transition that is enough, and as fast: Ising 1000x1000 then needs 3 GB
#: less.
PLAIN_SWEEPS = 120
#: No entry, or logarithm of one, is moved by more than this: in a jump, and in
#: a jump away from a saddle.
LONGEST_JUMP, LONGEST_ESCAPE = 2.0, 0.2
#: One unstable mode is all that moves if the history explains this share of
#: the step, and the squared cosine between jump and step is this large.
EXPLAINED_SHARE, PARALLEL = 0.99, 0.9
#: Successive steps are nearly dependent, so their Gram matrix is regularised.
RIDGE = 1e-6
#: The compiled loops work on pieces of this many entries, for the cache.
HISTORY_PIECE = 2**11
#: They save about so many seconds in a run, for each entry of the state.
HISTORY_SECONDS = 5e-6

# Starts

#: So many sweeps let a weak field act. A push of this relative size then
#: breaks the symmetry, with this share of noise.
SWEEPS_BEFORE_PUSH, PUSH, PUSH_NOISE = 8, 1e-2, 0.3
#: Where a sweep is most of a run's cost, there are only so many. On a bond of
#: more values than the second number, the push keeps its share of the trace.
COSTLY_SWEEPS_BEFORE_PUSH, PUSHED_VALUES = 2, 4
#: A signed tensor may be orthogonal to the uniform vector, but not with this
#: much noise added. A random start has entries in this range.
SIGNED_NOISE, RANDOM_RANGE = 0.2, (0.5, 1.5)
#: A loaded entry that is zero or missing starts at this, so that it can grow.
REVIVED_ENTRY = 1e-6

# The uniform gauge

#: Messages whose overlap is below this give no usable basis.
SMALLEST_OVERLAP = 1e-6
#: Entries within this many rounding errors count as equal. Otherwise rounding
#: gives equivalent bonds of a symmetric state, such as AKLT, unlike bases.
TIE = 10
#: Eigenvalues, and the gaps that are divided by, are raised to at least the
#: precision to these powers.
EIGENVALUE_POWER, GAP_POWER = 0.6, 0.75

# Both kernels

#: To bound memory, tensors change basis, tables are built, and batches are
#: contracted in pieces of about so many entries.
GAUGE_PIECE, TABLE_PIECE, BATCH_PIECE = 2**20, 2**18, 2**22
#: ln Z adds up so many children at a time.
CHILDREN_PIECE = 2**16
#: Tables with at most this many entries a link always beat contractions.
SMALL_TABLE = 8192
#: An array operation costs as much as visiting this many table entries.
ENTRIES_A_CALL = 20_000

# The batched kernel

#: The solver keeps about this many copies of its state.
BATCHED_COPIES = 24
#: From a mean of this many entries, a state's sites are swept one by one.
LARGE_SITE = 2000
#: About this many sweeps repay the search for a job's tree.
EXPECTED_SWEEPS = 50
#: Messages at zero beliefs get at most so many sweeps, with this damping.
FILL_SWEEPS, FILL_DAMPING = 1000, 0.6
#: The log of a message's least entry, in single and in double precision. It
#: keeps an allowed entry from underflowing to zero.
LOG_FLOOR_SINGLE, LOG_FLOOR_DOUBLE = -60.0, -345.0

# The table kernel

#: Messages are divided out again, so none falls below this: in a non-negative
#: network, and in a signed one.
FLOOR, SIGNED_FLOOR = 1e-150, 1e-30
#: The solver keeps about so many copies of its state, and fewer from this many
#: entries, where its history is shorter.
TABLE_COPIES, HUGE_COPIES, HUGE_STATE = 22, 16, 2**24
#: Parents of one shape share their maps, in up to about this many variants.
MAP_VARIANTS = 64
#: Setting up holds this many arrays: of a region's non-zero entries while it
#: lists them, of the largest table, and of a piece.
LISTING_COPIES, LARGEST_COPIES, PIECE_COPIES = 12, 8, 4
#: Regions up to this size, or from this density, keep their zeros, so that
#: more of them share one shape.
ALWAYS_DENSE, DENSE_FROM = 256, 0.3
#: Keys are cut into digits of at most this size, each with a look-up table.
DIGIT = 4096
#: Neighbours that add to one entry of a marginal stall the processor, so
#: tables up to this size are shuffled.
SHUFFLED_UP_TO = 2**16
#: The lanes' messages should stay in the first cache, of so many entries. The
#: compiler's loops take this many lanes a turn, and there are at most so many.
CACHED_ENTRIES, LANES_A_TURN, MOST_LANES = 2048, 16, 128
#: Until the tables' sweep is compiled, array operations take about so many
#: seconds for each entry of each link. A run is taken to need so many more
#: sweeps.
STAND_IN_ENTRY, STAND_IN_SWEEPS = 1e-8, 20
#: A tile of this many parents fits the last cache.
TILE = 2**13
#: A thread pays from about this many table entries in each half of a colour.
#: An entry of the state costs as much as so many of those.
ENTRIES_A_THREAD, STATE_ENTRY_COST = 2**19, 8
#: Strips whose loads are in a lower ratio would leave threads idle. Other
#: tasks are dealt out in about so many runs, which mixes large and small.
EVEN_STRIPS, DEALT_RUNS = 0.7, 64

# Judging an iteration

#: The default tolerance on the residual, in double and in single precision.
TOL, SINGLE_TOL = 1e-8, 2e-5

# Progress

#: The residual has made progress once it has fallen by this factor.
PROGRESS = 0.7
#: Above this residual, beliefs that should agree have little in common.
LARGE_RESIDUAL = 0.5
#: A descent whose residual rises by this factor was thrown back by Anderson.
SETBACK = 1e3
#: Leaving a saddle counts as progress at most this many times.
MOST_ESCAPES = 30

# Vanished beliefs. VANISHED and MATTERED are relative to the uniform belief.

#: An entry has vanished below this, or below so many times the tolerance,
#: where the residual cannot tell converging from vanishing.
VANISHED, VANISHED_TOLS = 1e-6, 100
#: It counts only if it started above this.
MATTERED = 1e-3
#: A signed belief has a few entries near zero by chance. It counts only if
#: this share of it has vanished.
SIGNED_SHARE = 0.25
#: An entry below this after one sweep is ruled out by the zeros of a factor.
RULED_OUT = 1e-7
#: A true entry moves by less than this share in so many double-loop sweeps.
DRIFT, DRIFT_SWEEPS = 0.1, 4
#: An entry below this is taken as underflow, in double and single precision.
UNDERFLOW, SINGLE_UNDERFLOW = 1e-100, 1e-24
#: The entropy of approximate beliefs may exceed Shearer's bound by this share,
#: and then by as much again in absolute terms.
ENTROPY_SLACK = 0.1

# Freezing

#: Beliefs are held against their lower bounds every so many sweeps, once the
#: residual is small enough for them to mean something.
WATCH_SWEEPS, WATCH_RESIDUAL = 48, 0.05
#: Approximate beliefs may fall short of the bound on true ones by this factor.
BOUND_SLACK = 1e-4

# Signs

#: The noise in the sum of a signed belief, in roundings and in residuals.
NOISE_ROUNDINGS, NOISE_RESIDUALS = 1e3, 10
#: However loose the tolerance, a sum above this has not cancelled.
CANCELLED = 1e-4
#: A norm is positive if the cosine of its phase is at least this.
POSITIVE_COSINE = 0.99

# Grown starts

#: They need the bonds balanced only until no step would rescale by more. At
#: 0.25, one phase of a magnet in a scrambled gauge is missed.
ROUGHLY_BALANCED = 0.04
#: A leading singular vector comes from so many squarings of a Gram matrix.
SQUARINGS = 3
#: A hyper-index keeps this weight on its other values, so that conflicting
#: choices do not give zero. Every message gets that much of all values.
UNLIKELY_VALUE, GROWN_FLOOR = 0.01, 1e-4
#: A root avoids the directions that known phases fill beyond this weight.
AVOIDED_FLOOR = 1e-6
