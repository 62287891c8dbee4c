"""The tuned numbers of the tree search and of the pairwise products."""

#: Up to this many tensors, cotengra's greedy search is the first guess. It
#: cannot give up on a wide network, and takes 0.1 ms or more a tensor.
GREEDY_UP_TO = 48
#: Up to this many tensors the search is exhaustive. For n tensors it takes
#: ``3 ** n`` times so many seconds.
OPTIMAL_UP_TO, OPTIMAL_SECONDS = 7, 4e-7
#: Sweeps and elimination orders take at least this many seconds to compare.
ORDERS_SECONDS = 0.05
#: Beyond this many tensors, only the first guesses are affordable.
REFINED_UP_TO = 4000
#: Beyond this many operands, copies of a network seldom get one canonical
#: order, and it is not looked for.
CANONICAL_UP_TO = 16
#: A search is made only if the contraction is this many times slower than it.
PAYBACK = 3
#: For each round of refinement, the factor by which a tree may be over the
#: limit and still come within it. The first also bounds the guesses.
ROUND_GAINS = 100, 10, 2
#: An order's predicted cost can be this many times off its tree's, and within
#: `NEAR` times of a limit it is worth building the tree to see.
ORDER_SLACK, NEAR = 30, 4
#: On random graphs and circuits, minimum fill beats the first guesses by up to
#: this factor.
FILL_GAIN = 40
#: Randomised searches differ by their seeds. At most this many are tried.
SEEDS = 16
#: A round reorders subtrees of this many leaves, at most so many at a time.
SUBTREE_LEAVES, SUBTREES = 6, 40
#: Reordering one subtree, or copying one tensor's part of a tree, takes about
#: this many seconds.
SUBTREE_SECONDS = 1e-3
#: Reordering seldom makes a tree more than this many times faster.
REORDERING_GAIN = 8
#: The randomised greedy searches of a round visit this many tensors in all.
GREEDY_VISITS = 1600
#: cotengra's search takes the memory of this many entries a tensor.
SEARCH_ENTRIES = 8000
#: A sweep whose front is wider than this many bits is worth straightening,
#: which takes so many rounds of averaging.
SLANTED_BITS, STRAIGHTENING = 12, 600
#: On a large network, this share at one end is first tried alone.
END_SHARE = 0.12

#: From this many entries, transposing an array costs more than its product.
LARGE_ARRAY = 2**13
#: A matrix with up to this many rows and columns is as quick as a copy.
SMALL_MATRIX = 64
#: A product over fewer trailing entries than this does not vectorise.
SHORT_ROW = 8
#: Up to this many products a network, broadcasting beats a matrix product.
BROADCAST_UP_TO = 512
#: It does so only up to this many axes, beyond which NumPy's loops are slow.
BROADCAST_AXES = 12
#: A product of more operands than this can underflow, and is rescaled.
RESCALED_FROM = 12
#: `Wide` sums in pieces of this many products, which bounds its memory.
WIDE_PIECE = 2**20
#: The two passes store at most this many entries, however much would fit.
MOST_STORED = 2**28
#: To save memory, a contraction is repeated for at most so many slices.
MOST_SLICES = 256

#: So many tables of fermionic signs are kept, of up to that many entries.
KEPT_SIGN_TABLES, KEPT_SIGNS = 1024, 2**16
