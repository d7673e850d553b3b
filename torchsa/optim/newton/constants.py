"""Every constant of `Newton`'s search, with its reason."""

# A sweep of probes takes a call for each coordinate, and its algebra their cube.
MAX_COORDINATES = 500
# The replications that a closure's loss is taken to average, when no estimator says.
USUAL_BATCH = 64

# The approach.
# A first stride, as a share of a coordinate's start. From 0 it is small, since strides grow fast
# and a step that is too long may land where nothing shows the way back.
FIRST_STRIDE, FIRST_STRIDE_FROM_ZERO = 0.05, 1e-4
# A stride changes by exp(RATE · agreement), and by SPRINT while its slope has never turned.
STRIDE_RATE, SPRINT = 0.6, 3.0
# Where no slope has shown yet, it looks this much farther at each step, to alternate sides.
SEARCH = 1.3
# A step goes at most this share of the way to a bound, where a cost may be singular.
TO_BOUND = 0.75
# It ends when every slope has turned so often, and after no fewer and no more steps than these.
TURNS, LEAST_APPROACH, MOST_APPROACH = 4, 12, 80

# Curvature.
# A probe moves the gradient by this share of one replication's noise. Less leaves a kink unseen,
# and more measures the curvature somewhere else. Far away, it looks this share of the step ahead.
PROBE, LOOKAHEAD = 0.35, 0.7
# No probe is longer than so many times its coordinates' sizes, as a flat direction would ask.
LONGEST_PROBE = 100.0
# Nor does it take a coordinate across more than this share of its range.
PROBE_SPAN = 0.25
# One round lowers a curvature by at most these factors: if it was seen clearly, and if it was not.
CLEAR_FALL, UNCLEAR_FALL = 64.0, 8.0
# A step has overshot if it meets so many times the curvature that it expected.
OVERSHOT = 1.5
# A step is checked first if it is longer than this share of a probe.
UNCHECKED = 0.4
# A sweep is dropped when the iterate is so many probes away from it.
STALE = 1.5
# Probes take this share of the replications that are averaged, until the curvature is known to
# this relative error. The intervals need it more exactly than the steps do.
PROBE_SHARE, CURVATURE_ERROR = 0.25, 0.04

# Rounds.
# A round stays at one point for at least so many steps, which show the noise; for this share of
# the steps that are averaged; and for this share of all, so that noise cannot keep it short.
LEAST_ROUND, ROUND_SHARE, LEAST_SHARE = 4, 0.15, 0.04
# A step's noise adds up over the coordinates, so a round has so many replications for each.
ROWS_EACH = 6
# The oldest round is forgotten if it has this multiple of the noise that makes it worthless.
NOISY = 1.5
# The next point goes past the answer by this share of the answer's lead on the averaged points.
# Those then catch up, so that an error in the curvature stops mattering, as in Bather's scheme.
OVERSHOOT = 1.0
# The relative error that is feared of carrying a gradient over to another point: however near, and
# for each probe's length. And the share of a standard error that a round may so cost.
TRANSPORT_ERROR, BENDING_ERROR, TOLERATED_BIAS = 0.3, 0.25, 0.7
# A forgotten round still shows the noise, if it is within so many probes.
SAME_NOISE = 3.0
# A step or a probe that fails is shortened by this factor, at most so many times.
BACKTRACK, BACKTRACKS = 4.0, 8
# Rounds and sweeps are merged past this count, which bounds the memory.
KEPT = 12
# So many standard errors make a sign certain.
CERTAIN = 3.0
# An augmented Lagrangian's penalty, in multipliers for each unit of an output's noise.
PENALTY = 4.0
# For an output without noise, the unit is its change when the coordinates move by this share.
SMALL_MOVE = 0.01
