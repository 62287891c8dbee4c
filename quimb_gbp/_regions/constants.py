"""The tuned numbers of the searches for plaquettes, cages and clusters."""

#: A loop of more tensors than this is a plaquette only if one of its bonds
#: would otherwise have none.
LONGEST_EXTRA = 8
#: The search for plaquettes around one node follows at most this many paths.
MOST_PATHS = 4096
#: The plaquettes may hold so many codes for each leg, and so many more in all.
#: A network with more is too dense for them.
CODES_A_LEG, SPARE_CODES = 2**7, 2**24
#: This many nodes are sampled to judge how dense the plaquettes are.
SAMPLED_NODES = 200
#: With more equal faces than this, a surface is too large for one to wind.
SHEET_FACES = 64
#: A torus is unrolled in up to this many directions, which a cell can pack.
MOST_DIRECTIONS = 6

#: The most plaquettes of a cage, and the most steps in the search from one.
MOST_FACES, CAGE_STEPS = 8, 200_000
#: Compiled searches return to Python, and so to the clock, after this many
#: starts: nodes for plaquettes, and plaquettes for cages.
RING_STARTS, CAGE_STARTS = 512, 32

#: One search finds at most so many generalized loops, in so many steps.
MOST_LOOPS, LOOP_STEPS = 40_000, 30_000_000
#: The smallest generalized loops are sought up to this size.
SMALLEST_UP_TO = 14

#: Joins run in pieces of about this many pairs, which stay in the cache.
CHUNK = 2**14
#: The bytes of a region graph for each variable of a region, and for each pair
#: of regions at one variable. Pairs of children are only looked through.
VARIABLE_BYTES, PAIR_BYTES, CHILD_PAIR_BYTES = 200.0, 40.0, 5.0
#: The bytes for each code while regions are joined, and while paths grow.
JOIN_BYTES, PATH_BYTES = 64.0, 24.0

#: A lattice's faces have at most this many factors, as a heavy hexagon has.
LONGEST_FACE = 12
#: Positions that differ by less than this many bond lengths are the same.
MISFIT = 1e-3
#: Coordinates place a network only if no bond is longer than this.
LONGEST_BOND = 3
#: A torus is read as a unit cell only from this side, since loops that wind
#: are then left out; and only if passing its bonds back would make them
#: larger than this.
SMALLEST_TORUS, LARGEST_WRAPPED_BOND = 6, 16
#: A grid's axes are sought among this many of the lattice's shortest vectors.
#: Honeycomb and kagome lattices need the six shortest.
LATTICE_VECTORS = 7
#: Each pair is tried with this many shifts an axis, on so many factors.
SHIFTS, PATCH = 3, 60
