"""The tuned numbers that judge an iteration and its fixed point."""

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
