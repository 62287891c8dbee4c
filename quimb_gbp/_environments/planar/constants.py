"""The tuned numbers of the planar environments."""

#: Ket and bra are joined into a site of up to this many entries, as a square
#: lattice has at a bond of 3. Beyond it, two products are faster than one.
JOINED_UP_TO = 3**8
#: Turned copies of a site are kept while it has at most this many entries.
KEPT_UP_TO = 2**13

#: A row's environment is rescaled once its squared norm passes this, either
#: way. Dividing at every column would be a tenth of a small move.
DRIFT = 1e8

#: Bonds count as balanced once no gauge would rescale by more than this.
BALANCED = 0.05

#: A site of peak 1 is taken as symmetric if a turn moves no entry by this
#: much.
ISOTROPIC = 1e-12

#: Singular values below this share of the largest are rounding error.
CUTOFF = 2e-14
#: One that is kept stays until it is this many times smaller, or else the
#: bonds would flicker.
HYSTERESIS = 20
#: The subspace iteration carries this many vectors beyond those it keeps.
SPARE_VECTORS = 6
#: A derivative is damped where a kept and a dropped singular value are closer
#: than this share, as when the bond cuts through a multiplet.
BROADENING = 1e-4
#: A derivative leaves out directions whose weight is below this share.
WEIGHTLESS = 1e-11
#: The cosine between the plane's two halves must exceed this many residuals,
#: within these limits. Square ice in a rotated gauge needs this.
RESOLVED, ORTHOGONAL = 100, (1e-10, 1e-2)
#: Corners whose `mismatch` passes this have a longer period than the cell, and
#: give no value. An antiferromagnet in a complex gauge needs this.
LONGER_PERIOD = 0.05
#: A start for the corners is the end of this many sweeps of BP.
START_SWEEPS = 30
#: The push of this relative size comes after so many sweeps.
PUSH, EARLY_SWEEPS = 1e-2, 8
#: So many starts are random. Each finds either phase of a magnet by chance.
RANDOM_STARTS = 3
#: Starts or phases are distinct if some bond's environment differs by this.
DISTINCT = 0.03
#: A gradient needs corners that repeat entry by entry. They get this many more
#: sweeps to come within that distance.
ALIGNING_SWEEPS, ALIGNED = 60, 1e-7

#: Several rows are contracted exactly while that takes arrays of up to this
#: many entries. Otherwise the upper ones are absorbed into the boundary.
EXACT_STRIP = 2**23
#: Boundaries that lose more than this in ln Z are tried from the side too.
DOUBTFUL_LOSS = 0.1
#: The other direction can be low too, so its gap counts so many times. A glass
#: at beta = 6 needs this.
GAPS = 2
#: If the rows' losses have a larger 2-norm, a branch that counts was dropped.
LOST_BRANCH = 0.6
#: A group on a unit cell may span at most this many points.
LARGEST_WINDOW = 200_000
#: The weight of the loops that wind is this many times the rows, times their
#: transfer matrix's second eigenvalue to this power.
WINDING_FACTOR, WINDING_POWER = 2.0, 0.6
#: Corners wander if so many sweeps do not bring the lowest residual down to
#: this share of itself, and it does not steadily change by that share a sweep.
PATIENCE, PROGRESS, STEADY = 30, 0.99, 1e-5
#: So many eigenvalues of a row's transfer matrix are found, by a dense method
#: up to that many rows. Those closer than the last number are a multiplet.
LEVELS, DENSE_ROWS, MULTIPLET = 8, 150, 0.01
#: For a second correlation length, the bond is cut to this share and swept so
#: many times. The extrapolation is trusted up to that share of the value.
SMALLER_BOND, RESETTLING, LONGEST_EXTRAPOLATION = 0.6, 30, 0.5
#: A gap below this joins the two phases of an antiferromagnet on one site.
ORDERED = 1e-6
