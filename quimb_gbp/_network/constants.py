"""The tuned numbers of reading, grouping and gauging a network."""

#: A scalar outside 1 / this to this is beyond the range of single precision.
SINGLE_RANGE = 1e36
#: A bra is its ket's conjugate if they agree to this, by their precision.
CONJUGATE_SINGLE, CONJUGATE_DOUBLE = 1e-5, 1e-12
#: Up to this many rounding errors, a relative size counts as zero.
NOISE = 10

#: A network is balanced if the tensors on one index suppress one of its values
#: by more than e to this power. Gradients lose their digits far sooner.
STEEP, STEEP_SINGLE, STEEP_FOR_GRADIENTS = 120.0, 30.0, 12.0
#: Two layers allow this many times less, as their messages are products of
#: twice as many entries.
STEEP_LAYERED = 4
#: Balancing takes at most so many sweeps, and ends once no log moves so far.
BALANCE_SWEEPS, BALANCE_TOL = 60, 1
#: A balanced entry stays above e to this power, which its precision can hold.
LOWEST_SINGLE, LOWEST_DOUBLE = -80, -690

#: A CP decomposition is sought up to this rank, the states of a site.
MOST_STATES = 8
#: Its eigenvectors lose digits, and leave the rounding error to this power.
#: Entries this many times smaller are zero; so many times larger, a misfit.
CP_ERROR_POWER, CP_MARGIN = 0.7, 10

#: The tensors of a site are joined only while no bond grows past this size,
#: and no site past that number of entries in one layer.
CHEAP_BOND, CHEAP_SITE = 16, 2**10
#: Absorbing neighbours stops after so many rounds. A chain halves in two.
ABSORB_ROUNDS = 40

#: Stacking pays when all the labels of a factor span no more entries.
STACKED_ENTRIES = 2**12
#: A stack needs so many factors to pay, and holds at most so many.
FEWEST_STACKED, MOST_STACKED = 4, 2**9
#: A factor this far below its stack's scale may have lost entries.
STACKED_FLOOR = 1e-6

#: The blocks of a finite sum of networks reach this share of its bonds.
SECTOR_SHARE = 0.9
#: An SVD, as in splitting a gate, leaves so many rounding errors between them.
SECTOR_NOISE = 500

#: A link, and a cell that the user names, may reach 1 / this of the radix of
#: packed offsets, which leaves room to add several.
LINK_ROOM, LABEL_ROOM = 16, 4

#: A circuit's gate of more entries than this is never cancelled.
LARGEST_GATE = 2**16

# The gauge of least Frobenius norm

#: A tensor's bonds all move at once, so together they take this many full
#: steps. From 2 on, the weights of a cold magnet's phases would oscillate.
BALANCING_STEP = 1.6
#: At most this many rounds, which undo a gauge that spans 1e60.
BALANCING_ROUNDS = 60
#: A round takes so many entries at a time, which stay in the cache.
CACHED_ENTRIES = 2**15
#: A value of a bond whose weight is below this share is not raised further.
NEGLIGIBLE_WEIGHT = 1e-4

#: These backends have all of NumPy's functions that a sweep needs.
SWEEPING_BACKENDS = "numpy", "autograd", "torch", "jax", "cupy"
