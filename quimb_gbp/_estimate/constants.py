"""The tuned numbers of the error rule, the scheduler and the ladders."""


# The error of a series

#: The relative change in a value that rounding alone can make.
ROUNDING = 1e-11
#: The weights of the last three changes, the latest first. The older ones fade
#: by `MEMORY` times the rate of convergence, so a fast series forgets them.
WEIGHTS, MEMORY = (1.5, 1.2, 0.5), 3
#: Changes go one way if their sum is this share of the sum of their moduli.
#: So many geometric tails are then still to come.
ONE_WAY, TAILS = 0.85, 2.5
#: A tail's ratio is at most the first, which keeps it finite. It is the second
#: if the changes do not shrink.
SLOWEST_RATIO, UNKNOWN_RATIO = 0.95, 0.5
#: An erratic series' error covers half of each of its last so many changes.
ERRATIC_CHANGES = 5

# The error of unbiased runs

#: A bar needs this many runs, which scatter less than this in ln Z.
FEWEST_RUNS, WIDEST_SCATTER = 6, 1.5
#: Runs this many times smaller than the largest are not pooled with it.
POOLED_RANGE = 5
#: A run counts as at most this far below the mean in ln Z, since it can be 0.
#: The bar is this quantile of Student's t, which covers over 9 cases in 10.
LOWEST_GAP, QUANTILE = 5, 0.97

# The error between methods

#: An unbiased estimate is too high by this much in ln Z once in 1000 times.
UNLIKELY = 7.0
#: A result with this many times the best's error contradicts it only from as
#: many of its own bars away.
VAGUE = 10.0
#: A guided sampler's bar is at most this many times narrower than that of the
#: method which confirms it. On sparse glasses, BP's guide needs this.
CONFIRMATION = 5.0
#: No run sees what is rarer than this many of its independent particles.
RARE_PARTICLES = 2.0
#: Without any bar, this many times the spread between two methods is one.
SPREADS = 2.0
#: Methods that agree this closely without a bar have made the same omission.
SAME_METHOD = 1e-6
#: A method with no measure of its error ranks after all that have one.
NO_GUESS = 1e6
#: Tied phases differ in a term if they do by this share of its range. A planar
#: check is worth a sentence from that share on.
SAME_VALUE, WORTH_A_DOUBT = 1e-3, 1e-4

# The scheduler

#: The leading ladder gets this many times another's share of the time.
FAVOUR = 10.0
#: The ladders hold about so many copies of the network's entries.
NETWORK_COPIES = 4

# Exact contraction

#: A rounding error below this, in ln Z, counts as none.
EXACT_ROUNDING = 1e-9
#: It may take this share of the time left. Planning it takes at least so many
#: seconds a tensor.
EXACT_SHARE, PLANNING_SECONDS = 0.7, 1e-4
#: If it takes more seconds than this, the other ladders first get this share
#: of its time in which to meet a target.
SLOW_EXACT, HEAD_START = 1, 0.25
#: Terms take so many passes and so many more each, and hold at most so many
#: of the largest message.
TERM_PASSES, PASSES_EACH, MOST_HELD = 3, 0.5, 16

# Series of clusters

#: Messages may never settle, so a turn is at most this share of the time left
#: and so many sweeps. None is started in fewer seconds than this.
TURN_SHARE, TURN_SWEEPS, SHORTEST_TURN = 0.4, 3000, 0.1
#: A proposal's messages get so many sweeps.
SIDE_SWEEPS = 600
#: Clusters have a bar only if a sweep of BP leaves less than the first share
#: of a disturbance, and each change is less than the second share of the last.
#: That is measured over at most so many changes.
SOFT, SLOW_DECAY, DECAY_STEPS = 0.9, 1.0, 4
#: An earlier change fades, for each step since, by the first factor plus the
#: second times that share. Quenched states need so long a memory.
LEAST_FADING, SOFT_FADING = 0.3, 0.4
#: The error is this many times the sum of the faded changes, which fade at
#: least as many times more slowly than the series shrinks.
ENVELOPES = 1.5
#: GBP for a second opinion takes this share of the time that "auto" allows.
SECOND_OPINION = 0.25
#: One size that beats its prediction by more than this is taken for luck.
FASTEST_PACE = 0.05
#: The series end at this side of a window, and at this size of a loop.
LARGEST_WINDOW, LARGEST_LOOP = 11, 24
#: The seconds of a window for each cell of a face, and each entry of a cut.
FACE_SECONDS, CUT_SECONDS = 0.01, 2e-7
#: One size of loops takes at least these seconds. For ln Z, so many tensors
#: cost as much as one term.
LOOP_SECONDS, TENSORS_A_TERM = 0.02, 8

# Samplers

#: The seconds for each leg: to solve, and to make a proposal of the solution.
SOLVE_SECONDS, PROPOSAL_SECONDS = 1e-5, 1.5e-4
#: The seconds for each leg and unit of a run's size, until a run is timed.
GUIDED_SECONDS, ANNEALED_SECONDS = 2e-8, 5e-9
#: The size of the first runs, and the most particles in a guided run.
FIRST_GUIDED, FIRST_ANNEALED, MOST_PARTICLES = 256, 2048, 2**17
#: Each step does this many times the last's work, in runs this much larger.
WORK_GROWTH, SIZE_GROWTH = 3, 2
#: A step fills at most this share of the time left, and needs the time of so
#: many runs, so that two fit.
RUNS_SHARE, SHORTEST_STEP = 0.85, 2.5
#: So many particles test a guide. If each has a factor this far below its
#: peak, in the logarithm, the choices that could avoid it are never drawn.
TEST_PARTICLES, UNSEEN = 64, 16.0
#: Under hard constraints, at least this share of them must be distinct.
DISTINCT_SHARE = 0.5
#: A proposal need not be converged: its tolerance, and its share of the time.
PROPOSAL_TOL, PROPOSAL_SHARE = 1e-4, 0.25

# Tori

#: No torus has more tensors than this, or more than this share of the memory,
#: since the smaller ones are kept.
LARGEST_TORUS, TORUS_MEMORY = 20_000, 0.25
#: A first turn has at least these seconds, and these for each tensor. No turn
#: is started in fewer seconds than the last.
FIRST_TURN, TENSOR_TURN, SHORTEST_TORUS_TURN = 0.5, 4e-3, 0.2
#: Exact contraction of one torus may take this share of the time left.
EXACT_TORUS_SHARE = 0.05
#: An error below this for each cell needs no more turns. No bar at all counts
#: as one of this size, so that the tori can still be ranked.
SETTLED, NO_BAR = 2e-9, 10
#: A larger torus scatters far more, so the drift must be this many bars first.
DRIFT_BARS = 6
#: The fit's share in the value, calibrated on diamond ice and cubic dimers.
FIT_SHARE = 0.75
#: Near a transition two slopes can agree by chance, so the error is at least
#: this share of what the slope corrects the largest torus by.
CORRECTION_SHARE = 0.05

# Planar environments

#: The bond starts at the first, grows by this factor and ends at the last.
FIRST_PLANAR_BOND, BOND_GROWTH, LARGEST_PLANAR_BOND = 4, 1.5, 600
#: A turn has this many sweeps at first. The starts get that many in all.
PLANAR_TURN, FIRST_PLANAR_SWEEPS = 6, 500
#: Corners are swept to this residual, which is also the share of an operator's
#: norm that dropped singular values can hide. The first bond starts rougher.
PLANAR_TOL, ROUGH_PLANAR_TOL = 1e-9, 1e-3
#: The first two bonds are swept until their error is below this, since the
#: first bar rests on them. Weakly coupled chains need this.
FIRST_DRIFT = 1e-5
#: Corners that stall below this residual have reached rounding error.
PLANAR_NOISE = 1e-6
#: After more steps in a row than this without a bar, others share the lead.
PLANAR_PATIENCE = 5
#: Measuring the terms takes about as long as this many sweeps.
MEASURING_SWEEPS = 2
#: Changes that do not shrink are taken to shrink by this factor a turn.
SLOWEST_TURN = 0.9

#: A product on this many sites is estimated on its own, since it may have to
#: be a ratio of two contractions.
WIDE_PRODUCT = 12
#: An imaginary part above this share of the terms' range is not rounding.
NOT_REAL = 1e-6
