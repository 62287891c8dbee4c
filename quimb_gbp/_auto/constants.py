"""The tuned numbers behind the choices of ``"auto"``."""

from dataclasses import replace

from .._messages.attempt import Stage
from .._messages.constants import WATCH_RESIDUAL

# Exact contraction

#: It is taken up to this many operations, or those of so many sweeps of BP.
EXACT_OPERATIONS, BP_SWEEPS = 1e10, 50
#: Planning and taking one product of a tree cost this many operations.
PRODUCT_OPERATIONS = 1e5
#: A chain's eigenvectors take so many passes, and times the memory of one.
CHAIN_PASSES, CHAIN_COPIES = 50, 10
#: If it is asked for, a tree of more operations than this for each entry that
#: the memory holds is unlikely to fit.
OPERATIONS_AN_ENTRY = 1e6
#: The shares of the time limit for the search and for the contraction.
SEARCH_SHARE, EXACT_SHARE = 0.1, 0.5

# Factors and memory

#: A CP decomposition is looked for in networks of these many tensors. It takes
#: so many bytes for each, with the regions.
CP_FROM, CP_UP_TO, CP_BYTES = 50, 100_000, 8000
#: The tensors of a site are joined while a layer has at most this many
#: entries, and so many copies of all sites fit in the memory.
LARGEST_SITE, SITE_COPIES = 2**22, 8
#: Joining a ket and its bra is faster up to the first of these many entries.
#: Beyond the second, no regions are tried that might need it.
SMALL_JOINED, LARGEST_JOINED = 4096, 2**20
#: Names, layouts and regions hold so many bytes for each leg of a tensor. They
#: are charged at most this share of the limit, so that a kernel gets some.
BYTES_A_LEG, MOST_HELD = 300, 0.9

# Regions

#: R2 regions and stars are taken while all have this many entries together.
R2_BUDGET, STAR_BUDGET = 2**21, 2**18
#: No R2 region or star, and no voxel, has more entries than these.
LARGEST_TABLE, LARGEST_VOXEL = 2**12, 2**15
#: No plaquette has more tensors than this. Cages are looked for only if no
#: bond lies in more plaquettes than that.
LONGEST_PLAQUETTE, MOST_CROWDED = 10, 8
#: Beyond this many factors, a sample must show so many plaquettes at each.
SAMPLED_FROM, FEWEST_PLAQUETTES = 2000, 0.15
#: The sweeps that regions get while smaller ones remain to be tried.
SHARE = 3000
#: Larger regions whose residual came this close are preferred to smaller ones
#: that fail, and to BP if the two differ by more than this in ln Z. The state
#: that is kept from before a run froze is this close too.
CLOSE, CONTRADICTION = WATCH_RESIDUAL, 1.0

# Stages. Each list runs from the fastest to the safest.

UNDAMPED = Stage(patience=20)
BP = [UNDAMPED, Stage(sweeps=2, damping=0.5, diis=True, patience=100)]
SIGNED_BP = [UNDAMPED, Stage(damping=0.3, diis=True, patience=200)]
#: Half the convex term: fastest, but it can collapse. Parents with more than
#: `FEW_LINKS`, as in 3D, need a second inner sweep.
HALF_CONVEX, FEW_LINKS = Stage(convex=0.5, diis=True, patience=60), 6
#: The more negative a counting number, the more care the iteration needs. At
#: this one `HALF_CONVEX` is left out, and below it the first double loop too.
LOW_COUNT = -2
DOUBLE_LOOP = [
    Stage(convex=1, sweeps=2, diis=True, patience=800),
    Stage(convex=1, sweeps=3, damping=0.2, diis=True, patience=1200),
    Stage(convex=1, sweeps=8, damping=0.1, diis=True, patience=2400),
    Stage(convex=1, sweeps=24, damping=0.3),
]
#: A signed network is tried in so many uniform bases.
SIGNED, BASES = Stage(damping=0.5, diis=True, patience=80), 6
#: It may have no stable fixed point at all, so these accept a saddle.
_SADDLE = Stage(diis=True, avoids_saddles=False)
SIGNED_LAST = [
    replace(_SADDLE, damping=0.6, patience=200),
    replace(_SADDLE, convex=1, sweeps=2, damping=0.3, patience=300),
]
#: In its own basis a norm has a saddle where ket and bra are alike, on which
#: any extrapolation would settle. Without signs, waiting longer is safe.
NORM, NONNEGATIVE_NORM_PATIENCE = Stage(damping=0.5, patience=200), 3000
#: ``method="damped"``: the paper's damping, and less for the steadier BP.
DAMPED, DAMPED_BP = Stage(damping=0.7), Stage(damping=0.3)
#: Without extrapolation, progress is this many times slower.
SLOWDOWN = 4
#: A stage that stalls below this residual hands on its state.
NEAR = 0.05

# Suspect fixed points

#: Below this residual, ln Z is good enough to judge a suspect by.
COMPARABLE = 1e-3
#: Two values of ln Z agree within this, times the root of the parents' number.
AGREEMENT = 1e-5
#: The tolerance of runs that only give a start or a second opinion, and the
#: most sweeps for the latter.
ROUGH_TOL, CHECK_SWEEPS = 1e-5, 3000

# Plain BP

#: As a start it need not converge, and gets so many sweeps.
START, START_SWEEPS = Stage(sweeps=2, damping=0.2), 200
#: As the source of a gauge it must, to this tolerance in double precision.
GAUGE_SWEEPS, GAUGE_TOL = 1000, 1e-10
#: As a stand-in it gets so many sweeps, and this share of the time left.
STAND_IN, STAND_IN_SWEEPS, STAND_IN_SHARE = Stage(damping=0.2), 12, 0.1
#: However late it is, its sweeps may take this many seconds.
STAND_IN_SECONDS = 0.5
#: Beyond this many tensors, a stand-in is too slow to make in overtime.
EARLY_STAND_IN = 2000
#: Out of time, a state with a residual above this is no better than it.
USABLE_RESIDUAL = 0.1
#: A start of the corners that is so far below the best in ln Z is no rival.
DEFECT = 5.0

# Clusters

#: No cluster has more sites than this, nor a series more orders.
LARGEST_CLUSTER, MOST_ORDERS = 14, 5
#: The clusters of a bond of size D may take about what GBP on plaquettes
#: would: so many seconds times D^4, within these bounds.
PLAQUETTE_SECONDS, BOND_SECONDS = 2e-7, (4e-3, 0.1)
#: The smallest loops are worth far more, and may take this long for each bond.
#: A small network or a unit cell may always take that long in all.
FIRST_LOOP_SECONDS, SMALL_NETWORK_SECONDS = 2.0, 0.4
#: The share of the time left that one size of cluster may take.
CLUSTER_SHARE = 1 / 3
#: A tensor of a cluster takes these seconds, and so many products' operations.
MEMBER_SECONDS, CLUSTER_PRODUCTS = 6e-6, 8
#: Costs are those of the most crowded of so many balls of this radius.
SAMPLED_BALLS, BALL_RADIUS = 12, 3
#: A series is cut where a change exceeds the one before by this factor, or
#: where it changes ln Z by more than this for each factor.
GROWTH, LARGEST_CORRECTION = 1.5, 0.25
#: One density matrix's changes come and go by chance, so those that add up to
#: less than this over its entries never end its series.
CALM_CHANGE = 0.05
#: Changes below this share of a value are rounding error.
NOISE = 1e-9

# Planar environments

#: A large graph is laid in the plane only if a sample shows this many faces at
#: a node. A lattice has 3 or more, and a random graph a few long rings.
FEWEST_FACES = 1.5
#: The bond starts here and doubles so many times. Below it, a move costs
#: little less. A limit may force it down to the last number.
FIRST_BOND, DOUBLINGS, SMALLEST_BOND = 8, 4, 2
#: ``"planar"`` grows within about these seconds, or this share of
#: ``max_time``.
PLANAR_SECONDS, PLANAR_SHARE = 20.0, 0.4
#: ``"auto"`` allows these seconds in all, or what regions take for each bond.
AUTO_SECONDS, REGION_SECONDS = 1.5, 1.2e-3
#: Below this share of a site's bond, clusters are the more accurate. A
#: gradient takes that many times a site's bond.
LEAST_BOND_SHARE, GRADIENT_BOND_SHARE = 0.5, 2
#: The bond stops growing at the first truncation. Above the second, ``"auto"``
#: turns to regions. See `Plane.truncation`.
SETTLED, ACCURATE = 1e-9, 3e-3
#: Boundaries from two directions that differ by more in ln Z have not
#: converged.
MOST_DOUBT = 0.5
#: Corners take about so many sweeps. Each start gets at most the second
#: number, and each bond on the way to a larger one the third.
CORNER_SWEEPS, STARTING_SWEEPS, GROWING_SWEEPS = 25, 40, 100
#: Starts whose ln|Z| agree this closely may differ only in their sign.
OPEN_SIGN = 1e-3
#: Balancing costs as much as writing every entry so many times. On a torus
#: with a bond of 4, that is far more than the first sweeps.
BALANCING_PASSES = 100
#: Two phases tie if their ln Z differs by less than this for each point.
TIED = 1e-7
#: At the first bond, phases this close may yet tie, and so widen a bar.
TIED_CORNERS = 1e-5
#: Each point takes so many moves in the sweeps of two boundaries and their
#: sum, or in a sweep of the corners.
BOUNDARY_MOVES, CORNER_MOVES = 8, 8
#: A move, and a point's four projectors, take so many products with a
#: boundary.
BOUNDARY_PRODUCTS, CORNER_PRODUCTS = 3, 60
#: Two layers take this many times the operations and the entries of a ket. Up
#: to that many entries they are joined.
TWO_LAYERS, JOINED_SITE = 4, 3**8
#: Arrays as large as a quadrant: in a move, stored for each point (boundaries
#: are smaller by one bond), and kept by autograd for each point.
PLANAR_WORKSPACE, STORED_BOUNDARIES, TAPED_COPIES = 30, 6, 70
#: Python's objects for one point of the grid take so many bytes.
POINT_BYTES = 8000

# Correlations and products

#: A product of up to this many rows is measured as a matrix, like any term.
MATRIX_ROWS = 16
#: Its corrections multiply if no cluster changes it by more than this share.
MILD_CHANGE = 0.5
#: A product of clusters warns if it lies this share of the operator's largest
#: entry from their sum, as it does for distant spins of a paramagnet.
PRODUCT_GAP = 0.1
#: A response is trusted while a site's own is within this share of its
#: variance. A variance counts as at least the second number, for an operator
#: of size 1.
RESPONSE_MISS, LEAST_VARIANCE = 0.25, 0.05
#: The field of a central difference, whose error is about its square.
SMALL_FIELD = 5e-4
#: Up to so many pairs are cheaper one by one than from a second contraction.
DIRECT_PAIRS = 8
#: A site's images lie so many correlation lengths beyond the farthest site:
#: the most for which a supercell has that many factors. None has more than the
#: last.
IMAGE_MARGINS, SUPERCELL_FACTORS, MOST_SUPERCELL_FACTORS = (
    (16, 10, 7, 5),
    4000,
    10**5,
)
#: A correlation length is read off a ring of cells, the first on whose far
#: side the response has `FADED`. If that of the last is `UNFADED`, it is
#: infinite.
RING_SIDES, FADED, UNFADED = (32, 128, 512), 1e-4, 0.05
#: A response below this share of its peak is the linear solver's error.
RESPONSE_NOISE = 1e-5
#: Without a response or a transfer matrix, it is read off so many distances.
DIRECT_DISTANCE = 10
#: A term has its own light cone if that keeps under this share of a circuit's
#: tensors, or can be contracted exactly. The others share one solve.
SMALL_CONE = 0.5
#: Measuring a circuit's state vector holds about so many copies of it.
VECTOR_COPIES = 12

# Phases

#: The search ends after so many starts, or so many in a row that add nothing.
#: If the first start returns to the only fixed point, that is enough.
MOST_STARTS, MISSES = 14, 2
#: Up to this many factors, a start is grown whatever a cheaper test would say.
ALWAYS_GROWN = 400
#: A start is swept roughly, and then closely if it may be new: so many sweeps,
#: to these tolerances. Plain sweeps cannot settle on an unstable fixed point.
SEARCH_SWEEPS, SEARCH_TOLS = (60, 300), (2e-3, 1e-7)
SEARCHING, SETTLING = (
    Stage(patience=20),
    Stage(damping=0.3, diis=True, patience=60),
)
#: Two states are the same on a bond if their overlap is this close to 1.
SAME_STATE = 0.01
#: They may be added once minus the log of all their overlaps has this size.
DISJOINT = 3.0
#: A phase is left out if it lies this far below the heaviest in ln Z. One that
#: is unlike all others on that share of the bonds gets this much more for
#: each.
LIGHT_PHASE, PURE_SHARE, PHASE_MARGIN = 14.0, 0.8, 0.02
#: At most so many phases are added, and so many get their cross terms.
MOST_PHASES, MOST_CROSSED = 32, 4
#: A fixed point is stable if it returns after this share of another is added.
NUDGE = 0.2
#: A domain wall weighs the overlaps on its bonds to this power, which errs
#: high on the square Ising model. Only cuts with that share on each side
#: count.
WALL_POWER, WALL_SIDE = 0.25, 0.15
#: Phases are not told apart if the walls weigh more than this in all.
MANY_WALLS = 0.1
#: Phases of a unit cell tie if their ln Z differ by less than this.
TIED_PHASES = 1e-6
#: The periods that are tried. Those above the usual one are tried only if a
#: shorter one does not return to the cell's own state.
PERIODS, USUAL_PERIOD = (2, 3, 4, 5, 6), 3
#: No supercell has more copies or entries than these.
MOST_COPIES, TILED_ENTRIES = 64, 2**22
#: With this many bytes for each leg, the regions' kernel is kept meanwhile.
ROOMY_BYTES = 20_000
#: Growing a start holds so many copies of the factors.
GROWING_COPIES = 6
#: The rounding error of an exact contraction with signs is measured, by a
#: second one, up to this many operations. Beyond that error in ln Z it is in
#: doubt.
CHECKED_OPERATIONS, SPOILED = 1e9, 1e-6

# Doubts

#: A value of ln Z is far off if it errs by this, and by that for each site.
FAR_OFF, FAR_OFF_A_SITE = 1.0, 0.01
#: The error is taken as this many times the last change of a series, or that
#: share of what larger regions changed. A first correction counts as that
#: share.
CHANGE_SHARE, REGIONS_SHARE, FIRST_CORRECTION = 3.0, 0.4, 0.4
#: A non-negative network of up to so many legs is instead checked by so many
#: runs of so many particles, whose miss counts that many times.
SAMPLED_LEGS, CHECKING_RUNS, SAMPLED_SHARE = 20_000, (4, 128), 1.5
#: That is done if this share of what the regions changed would be far off, or
#: under hard constraints, whose correlations reach further, that many times
#: it.
SUSPECT_SHARE, CONSTRAINED_SHARE = 0.7, 4.0
#: A term is in doubt if clusters change it by this share of its range. The
#: entries of a density matrix may change by so many times that in all.
LARGE_CHANGE, ENTRYWISE = 0.025, 5
#: A density matrix of up to so many rows is checked for an eigenvalue below
#: this.
CHECKED_ROWS, NEGATIVE_WEIGHT = 64, 0.05
#: The clusters or the sites of one term take about this many bytes, so that
#: only so many terms are measured at once.
TERM_BYTES = 5e5

#: A product with odd fermionic factors is built as a matrix, of at most so
#: many rows.
FERMIONIC_ROWS = 1024
#: Clusters whose log norms differ by more than this are weighed by the scales
#: of their tensors, rather than by their loops.
UNEVEN_NORMS = 0.5
#: If BP gains this much in ln Z from a longer period, its uniform phase is far
#: from stable. The cold cubic antiferromagnet needs it.
CLEAR_GAIN = 0.01
