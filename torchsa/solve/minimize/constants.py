"""Every constant of `minimize`'s stages, with its reason. A bare share is one of the budget.

A pair that ends in DECAY is the power and the delay of a `decay_factor`.
"""

# --- The order of the stages ---
# With `parallel`, the stages need so many batches between them.
LEAST_BATCHES = 8
# The model keeps a dense frame, so it takes at most so many variables.
MOST_MODELLED = 200
# A batch along every axis holds 2d² numbers, so only so many variables get one.
MOST_AXES = 1000
# A point that is so many scales from the start has run away.
RUNAWAY = 1e15
# The answer is noted whenever the work has grown by this factor.
TRAIL_GROWTH = 1.05
# Of the search's calls: for the model of whole and other variables together, and for the contest
# that then settles the whole ones.
RELAXED_SHARE, SETTLING_SHARE = 0.45, 0.25
# And for the model of all kinds together, and for the branches. Each needs so many a coefficient.
JOINT_SHARE, BRANCH_SHARE, BRANCH_CALLS = 0.15, 0.7, 3
# Up to so many settings of the choices are all ranked.
MOST_SETTINGS = 256

# --- First widths ---
# As a share of the scale that the bounds or the start suggest. A model may not survive inputs that
# are farther out than the second figure.
FIRST_WIDTH, FARTHEST = 0.2, 1e9
# Repeats of the point on one seed show the noise that sharing leaves.
REPEATS = 3
# An effect shows at so many times that noise, and at this share of the gain on offer.
SIGNIFICANT, DWARFED = 4.0, 0.01
# A width grows by this factor, then by its powers up to the second figure, within this share.
WIDENING, MOST_LEAP, WIDTHS_SHARE = 3.0, 4, 0.07
# A pit's two sides differ by less than this share of its depth.
LOPSIDED = 0.2

# --- Random directions ---
# The moving means' memory, and the share of Newton's step that is taken.
MEMORY, DIRECTION_GAIN, DIRECTION_DECAY = 0.85, 0.9, (1 / 2, 10)
# The point is repeated once in so many steps, to follow the noise. Step k weighs kᵖ in the answer.
REPEAT_EVERY, AVERAGE_POWER = 10, 8.0
# After so many steps, below this relative variance of the bend and this share of noise, one
# direction's bend stands for that of so many, which are probed on one side.
STEADY_FROM, STEADY, QUIET, ONE_SIDED_DIRECTIONS = 10, 0.08, 0.1, 5
# A direction's entries are at least this share of the width.
SHORTEST = 0.4
# A variable on a bound moves by this share of its width.
PRESSED_REACH = 0.2
# The share of directions that should bracket the point.
BRACKETED = 0.8
# The bend must be so many deviations of the noise.
MARGIN = 5.0
# How fast the width changes.
RESIZE_RATE = 0.3

# --- The model's calls ---
# A seed runs at most so many pairs, whose lengths are √d widths times a factor within LENGTHS.
MOST_PAIRS, LENGTHS = 4, (0.5, 1.45)
# A batch has so many calls for each coefficient, and this share of those in use.
BATCH_EACH, BATCH_SHARE = 0.15, 0.05
# A fit takes as long as a few cheap calls, so a batch has so many, up to this share.
CHEAP_BATCH, CHEAP_BATCH_SHARE = 15, 0.01
# A call has full weight within this share of the χ² range of the draws, and none below the least.
KERNEL, LEAST_CLOSENESS = 0.85, 0.003
# Far calls are dropped once there are so many. A fit needs at least so many near ones.
KEPT_CALLS, LEAST_CALLS = 1000, 4
# The last fit widens by this factor, at most so many times, while its minimum stays in place.
POOLING, POOLINGS = 1.3, 3

# --- The regression ---
# Past so many variables, the Hessian is diagonal in the frame: a full one would take too long.
MOST_COUPLED = 40
# Each pass refits with the weights that the last one gave.
PASSES, ROBUST_PASSES = 2, 3
# The ridge that keeps every fit defined.
LEAST_RIDGE = 1e-4
# The least share of a residual that its own fit leaves.
LEAST_FREEDOM = 0.05
# The noise at the lowest point is at least 1 - MOST_RISE of the typical. No call's inverse noise
# counts for more than so many typical ones, and no weight is exactly 0.
MOST_RISE, MOST_WEIGHT, LEAST_WEIGHT = 0.9, 10.0, 1e-30
# A robust weight is halved at so many typical residuals.
OUTLYING = 3.0
# A seed's effect counts as exact at this ratio to the other noise.
MOST_SHARING = 1e30
# The error of the slope in one direction is mixed with this share of that in all.
POOLED_NOISE = 0.5

# --- The model's step ---
# The tries at a damping that keeps a step within the trust region.
DAMPINGS = 6
# A step goes at most this share of the way to a face, and a width is at most that way over it.
TO_FACE = 0.5
# Probes go at most this share of the way to one.
MIRROR = 0.8
# Mending a limit takes this share of the trust region, if its slope is so many standard errors.
MENDED, CLEAR = 0.7, 1.5
# So many standard errors make a bend certain.
CERTAIN_BEND = 3.0
# A lead of so many times the minimum's own excess needs no further proof.
CONVINCING = 2.0
# Tails count against it up to this ratio.
HEAVIEST = 5.0

# --- The model's frame ---
# Each eigenvalue should be so many errors of the slope. That falls to the last figure.
BEND, LAST_BEND = 3.2, 2.2
# Probes across a limit are so many times wider.
ACROSS = 2.5
# No eigenvalue counts below so many errors.
FLAT = 0.5
# The share of the way to its aim that the frame's size and shape go, in logarithms, and the limits.
SIZE_RATE, SHAPE_RATE, SHAPE_STEP = 0.3, 0.2, 0.3
FASTEST_SHRINK, FASTEST_GROWTH = 0.5, 1.6
# A step longer than STRIDE · √d widths makes the frame grow at this rate.
STRIDE, STRIDE_RATE = 0.8, 0.4
# The most usual widths, and the most of the region's extent.
WIDEST_FRAME, SPAN = 10.0, 0.3
# The least width, beside a variable's size and beside the frame's longest axis, for float64's sake.
FINEST, THINNEST = 1e-12, 1e-7
# A whole variable's least width, at which its neighbours are still run.
WHOLE_WIDTH = 0.5

# --- Walls ---
# A penalty is so many times higher than all below it, which are this share of the calls at least.
PENALTY, ORDINARY = 10.0, 0.45
# So many are needed, and they must make up this share of the calls beyond their plane.
LEAST_PENALTIES, SEPARATED = 3, 0.75
# A wall's squared slope is so many times its noise. The centre keeps the failures to this share.
CLEAR_WALL, FAILING, FAILING_AT_RANDOM = 3.0, 0.2, 0.01

# --- Wild values ---
# A wild change is so many times the USUAL quantile of at least so many.
WILD, USUAL, WILD_EVIDENCE = 20.0, 0.65, 16
# They are looked for in the last batch, or in so many calls if it is shorter.
RECENT_CALLS = 40
# A frame narrows only on calls that should hold so many.
WILD_VALUES = 4
# Batches grow to hold one each, while there can still be so many.
LEAST_WILD_BATCHES = 30
# So many more must come within this share of the model's calls, or the first was a steep slope.
RECURRENCES, RECURRENCE_SHARE = 2, 0.2
# A seed's calls are wild together if their median is off by this share of their range.
TOGETHER = 0.25
# Past this ratio of the mean residual to the median one, tails are heavy.
HEAVY = 2.5
# The model's shares for the robust fit and for its test.
ROBUST_SHARE, TEST_SHARE = 0.35, 0.3
# They are the simulation's own if a seed's effect is so many times the rest of the noise.
WILD_SHARING = 10.0
# The tests' standard errors. The first is lenient, since it only asks for more calls.
FIRST_TEST, LAST_TEST = 1.3, 2.0
# They are one-sided if the other side has at most this share.
ONE_SIDED = 0.15

# --- The polish ---
# It begins at this share if so many sweeps are left, and ends at this share of its first width.
POLISH_FROM, LEAST_SWEEPS, SETTLED = 0.5, 5, 1e-9
# The multiples of the BFGS step that it tries.
LEAPS = 4.0, 2.0, 1.0, 0.4, 0.1, 0.01
# A width's change after a straight fall, and after none.
EXPAND, CONTRACT = 1.5, 0.4

# --- Whole plans ---
# So many are drawn around the model's minimum, and the best so many get continuous parts.
DRAWN_PLANS, COMPLETED_PLANS = 200, 16
# The plan that they like best may seem so many errors better than it is.
PICKED = 2.5
# A round of the contest looks at so many, which are so many errors inside the limits.
WHOLE_NEIGHBOURS, MARGINS = 24, (2.0, 0.0, 5.0, 15.0)

# --- The verdict ---
# Its share, and that in whole numbers, where its contest ends the search.
VERDICT_SHARE, WHOLE_VERDICT_SHARE = 0.08, 0.2
# A contest and fresh runs need so many calls, which may take up to the larger share.
SMALL_VERDICT, SMALL_VERDICT_SHARE = 50, 0.15
# Fewer calls give no interval, and more would add little.
LEAST_VERDICT, MOST_VERDICT = 12, 2500
# The rounds that correct the outputs' levels, and the share of each.
CALIBRATIONS, CALIBRATION_SHARE = 2, 0.07
# The chance of missing some limit that the answer aims for. The levels' errors are a little unsure.
MISSED = 0.04
# An answer that leaves a twentieth of the gain is about this share of its way from the minimum.
OF_THE_WAY = 0.2
# A long move is so many times the last one, or the model's width.
ONWARD = 4.0
# The contest looks along so many axes, and at so many other kinds.
AXES = 5
# The cost above the least is seldom more than so many times its mean.
EXCESS = 2.0
