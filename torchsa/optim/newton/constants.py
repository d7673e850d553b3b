"""Every constant of `Newton`'s search, with its reason."""

# Sizes.
# A run holds about 700 bytes for each coordinate on the CPU, which is 7 GB at this count.
MAX_COORDINATES = 10_000_000
# A dense factor of the metric takes its side squared, in memory and in time for each step.
DENSE = 1024
# With more coordinates, some are always forgotten too slowly for their intervals to hold.
MOST_INTERVALS = 500
# A product of matrices with fewer entries takes less time than a call of torch does.
SMALL_PRODUCT = 8192
# The replications that a closure's loss is taken to average, when no estimator says.
USUAL_BATCH = 64
# An estimator's kernels narrow with the replications so far, counted from at least so many.
LEAST_POOLED = 256

# The rate of every moving mean: it remembers about ten steps.
MEMORY = 0.1
# That of the share of calls that fail, which come in bursts.
FAILING_MEMORY = 0.01

# Units.
# A first step, as a share of a coordinate's unit. It is small, since steps grow fast and one that
# is too long may land where nothing shows the way back.
FIRST_STEP = 1e-3
# The unit of a coordinate that starts at 0.
UNIT_OF_ZERO = 0.1
# A flat direction would be stretched for ever, so a move by a whole unit is taken to change the
# gradient by at least this share. A network has many such directions, and they bend.
DAMPING, NETWORK_DAMPING = 0.02, 0.2
# In the first step, a slope that is small by chance counts as this share of the mean one.
FIRST_SLOPE = 0.01
# A coordinate with less than this share of the largest effect on the cost has no slope. It is
# damped until its probes span the second share of its unit.
IDLE = 1e-9
WIDEST_IDLE_PROBE = 0.3

# The metric.
# Its rates off the diagonal and on it. Twice as much would undo a probe's whole error, and ring.
TURN, SCALE = 0.5, 0.2
# They fall, so that the echoes' noise averages out: over so many probes, and off the diagonal over
# so many more for each row, since one probe shows one direction.
SCALE_SETTLES, TURN_SETTLES, TURN_SETTLES_EACH = 50, 200, 4
# A scale is still wrong while its corrections, which are 0 in the mean if not, average this much.
MISFIT = 0.6
# An echo is remembered as at most so many times its probe's square, which fades in thirty probes.
LOUDEST = 20.0
# Ten probes cannot tell a smaller correlation of echoes with probes from none.
LEAST_LIKENESS = 0.1
# Echoes that are this like their probes are clean enough. Noisier ones, as across jumps, are made
# up for by a gain that falls later and a twin that starts farther off, by at most this factor.
CLEAN, MOST_SHORTFALL = 0.7, 3.5
# Late probes lengthen as the likeness to minus this power. Across jumps they then settle at about
# three noisy steps, which is what it takes to see the curvature along a valley.
STRETCH_POWER = 3
# A factor up to this size is kept triangular. Its rows then stay with the coordinates, whose
# scales go wrong most often and are mended fastest. For a larger one that takes too long.
ALIGNED = 32
# A factor is rescaled outside this range, which is far inside that of float32.
WIDEST_FACTOR = 1e6

# Probes.
# On the way in each step probes. That lasts so many steps, and so many more for each coordinate.
# It goes on for this multiple of the steps that still drifted, but for no more than so many.
WAY_IN, WAY_IN_EACH, PAST_DRIFT, MOST_WAY_IN = 60, 3, 1.4, 470
# Later, one step in so many probes.
RARELY = 10
# And a probe is so many noisy steps long. Across jumps an echo has up to √2 times a step's noise.
# A much shorter probe lets that noise shrink the metric, and a longer one may outrun every slope.
LATE_PROBE = 1.25
# A probe spans at least so many roundings of the parameters.
ROUNDINGS = 10

# Steps.
# The greatest share of a Newton step. After the way in, it falls as the steps to this power.
GAIN, DECAY = 0.3, 0.8
# With far fewer replications than coordinates, the steps' noise adds up until the cost's bends bias
# the average. There the gain is divided by up to 1 + this, once the search has this age.
CROWDED, CROWDED_AGE = 1.5, 0.25
# A bound is a corner of the field, where the steps' noise biases the average at first order. So the
# gain is also divided by up to 1 + this times the share of the coordinates that bounds hold.
HELD = 6.0
# The way in is left out of the average while the replications are so many times fewer.
FEW_ROWS = 4
# No step counts for more than so many typical ones: on the way in, and after it.
EARLY_CLIP, LATE_CLIP = 2.0, 4.0
# The brake closes while successive steps have a cosine below minus this.
ZIGZAG = 0.3
# A whitened coordinate's haste grows at this rate while its slopes agree by more than the doubt.
# It may make up for the echoes' noise, and go so many times further.
HASTE, HASTE_DOUBT, MOST_HASTE = 0.4, 0.15, 5.0
# A value that rises by so many of its usual rises is checked on shared numbers.
ALARM = 4.0
# If the step caused the rise, it is taken back, and the metric shrinks by this factor. Only this
# share of the rise is put down to the step, so that one which keeps coming is accepted in the end.
RECOIL, BLAMED = 0.8, 0.8
# Where no slope shows, it looks this share of a unit away, and then this much farther each time,
# for so many times before it starts again.
FIRST_LOOK, FARTHER, LOOKS = 0.01, 1.3, 60
# The rate at which the outputs' slopes are followed on the way in. A stale one would keep pushing a
# coordinate that no longer helps a limit.
EARLY_SLOPES = 0.25
# A price that falls to this share of itself in one step is 0, but for rounding.
DROPPED = 1e-9

# The average.
# It is kept in so many segments, or so many if the coordinates are many. It takes so many to judge.
SEGMENTS, FEW_SEGMENTS, LEAST_SEGMENTS = 32, 12, 8
# It keeps at least this share of the replications.
KEPT = 0.3
# To leave out a share of them, the variance must fall by that share to this power: a part that
# always holds, and one for chance, which averages out over the coordinates.
CLEAR, CLEAR_BY_CHANCE = 0.2, 1.5
# Its error comes from so many batches of segments. More would be too short to be independent.
BATCHES = 15
# At a corner of the cost the average is off by up to so many noisy steps.
CORNER = 1.0
# Kinks alone leave echoes about this like their probes. With ample replications, a lower likeness
# widens the intervals, by up to the factor that a loop with a jump in every period needs.
KINKED, MOST_WIDENING = 0.87, 1.4
# A greater correlation of successive segments cannot be told from a drift.
MOST_LIKENESS = 0.8

# The twin.
# It takes this share of each Newton step, which is small enough to average out an echo's noise.
TWIN_GAIN = 0.2
# It has met the search at this share of its first distance. It gets so many steps, which suffice
# for a direction that has a quarter of the curvature that the metric expects.
TWIN_MET, TWIN_STEPS = 0.1, 100
# A pull of so many standard errors is no chance.
CERTAIN = 2.5
# A coordinate that stays near 0 has a small unit, and is not flat for that. So here a unit is at
# least so many noisy steps.
TWIN_UNIT = 10
# A trial is out of date when the replications have grown by this factor.
TWIN_AGAIN = 3.0
