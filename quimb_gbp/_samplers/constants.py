"""The tuned numbers of the samplers."""

#: Particles are resampled when their effective fraction falls below this: in
#: sequential Monte Carlo, and in annealing.
RESAMPLE_BELOW, ANNEALING_RESAMPLE_BELOW = 0.5, 0.7
#: After each variable, that fraction is estimated from this many particles.
PROBED_PARTICLES = 256
#: Between two looks at the clock, about this many values are drawn.
PIECE = 2**21
#: One run has at most this many particles, and more samples take more runs.
RUN_PARTICLES = 2**15
#: One particle in this many follows the unsolved proposal.
UNSOLVED_ONE_IN = 4
#: Samples worth fewer independent ones than this, and than that share of their
#: number, get a warning.
FEW_SAMPLES, FEW_SHARE = 30, 0.1
#: The rounds of averaging that are tried to straighten the order of drawing.
STRAIGHTENINGS = 0, 200
#: Bits are scaled to at most this total, so that ``2**width`` stays finite.
MOST_BITS = 400
#: Annealing takes this many temperatures a particle, with a population
#: between these limits.
STEPS_A_PARTICLE, POPULATION = 8, (16, 1024)
#: Tables of one variable are added up while the sum has this many entries.
MERGED_ENTRIES = 256
#: A table is sparse if its contexts outnumber its entries by this factor.
SPARSE_FROM = 4
