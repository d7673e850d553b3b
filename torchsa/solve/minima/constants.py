"""Every constant of `minimize`'s stages, with its reason. A bare share is one of the budget.

A pair that ends in DECAY, and PACE and CALM, are the power and the delay of a `decay_factor`.
"""

# --- The budget ---
# With `parallel`, the stages need so many batches between them.
LEAST_BATCHES = 8
# Sweeps along the axes need LEAST_SWEEPS + SWEEPS_EACH · √d of them. A batch holds 2d² numbers.
LEAST_SWEEPS, SWEEPS_EACH, MOST_COORDINATES = 10, 3, 1000
# Below so many calls for each of the quadratic's coefficients, sweeps alone do better.
CALLS_A_COEFFICIENT = 25
# Sweeps hand over after this share if the scales are known, and by this share or count regardless.
DESCENT_SHARE, MOST_DESCENT_SHARE, MOST_SWEEPS = 0.1, 0.3, 60
# A model that would get less than this share is not begun.
LEAST_MODEL_SHARE = 0.25
# The contests: after the sweeps, at the end, and among whole plans, where it does the last search.
SCREENING_SHARE, CONTEST_SHARE, WHOLE_CONTEST_SHARE = 0.02, 0.04, 0.3
# With no model, the last one has fewer roles to fill.
SWEEPS_CONTEST_SHARE = 0.03
# Two runs of every role fit in the least. More than the most would add little.
LEAST_CONTEST, MOST_CONTEST = 14, 1000
# The rounds of a last contest, between which candidates drop out and whole plans enter.
ROUNDS, WHOLE_ROUNDS = 2, 8
# Each calibration's share. The second checks the move that the first has caused.
CALIBRATION_SHARE, CALIBRATIONS = 0.07, 2
# Fresh runs of the answer. Skewed noise needs about 20, which may take up to the larger share.
ESTIMATE_SHARE, ENOUGH_REPLICATIONS, SMALL_ESTIMATE_SHARE = 0.02, 20, 0.1
# If calls are left over, so many runs would show a cost that comes once in 50.
QUIET_REPLICATIONS = 200
# A point that is so many scales from the start has run away.
RUNAWAY = 1e15

# --- Scouting ---
# A first width, as a share of the scale that the bounds or the start suggest.
FIRST_WIDTH = 0.2
# Repeats of the point on one seed show the noise that sharing leaves.
REPEATS = 3
# A width is found to within this factor, in at most so many rounds.
SCOUTING_FACTOR, SCOUTING_ROUNDS = 3.0, 12
# The most that a width changes in one round, and in all: a model may not survive absurd inputs.
LONGEST_LEAP, FARTHEST = 1e3, 1e9
# In deviations of the noise: a difference that counts, one that needs no repeat, and a pit.
SIGNIFICANT, PLAIN, PIT = 2.5, 20.0, 10.0
# A pit's two sides differ by less than this share of its depth.
LOPSIDED = 0.2
# A width that scouting has cut may be this many times too narrow for the way ahead.
USUAL_WIDTHS = 30.0
# Without sweeps, a width grows by this factor while its effect is under this share of the largest,
# for so many rounds and this share at most.
BALANCE_FACTOR, DWARFED, BALANCE_ROUNDS, BALANCE_SHARE = 6.0, 0.01, 12, 0.15

# --- Sweeps along the axes ---
# The gain's changes slow down by PACE, and the width's by CALM too.
PACE, CALM = (1 / 2, 20), (1 / 3, 100)
# The rates of the moving means of the slope's square and of the bend, and of the gain's logarithm.
SLOPE_RATE, BEND_RATE, GAIN_RATE = 0.1, 0.15, 0.5
# At first a gain grows by SPRINT, while the function is this straight and its slopes so agree.
EARLY_STEPS, SPRINT, STRAIGHT, AGREEING = 12, 3.0, 0.1, 0.4
# The least gain is the width over the steps plus this.
GAIN_DELAY = 10
# Past this mean over root mean square, a bend is clear. The gain then goes towards a multiple of
# Newton's, and falls by at most a factor at once.
CLEAR_BEND, NEWTON_GAIN, GAIN_CUT = 0.77, 1.5, 4.0
# After so many steps, a width aims at this ratio. Beside a bound no bend shows, and this stands in.
FIXED_STEPS, SEEN_BEND, UNSEEN_BEND = 3, 0.6, 0.4
# There a width may narrow to this share, while its difference is so many deviations of the noise.
NARROWEST, STANDS_OUT = 0.05, 5.0
# Beside a bound a probe keeps this share of its width. Each is scaled at random within JITTER.
LEAST_REACH, JITTER = 0.25, (0.75, 1.25)
# A width's limits, beside the variable's size and its usual width.
NARROWEST_SWEEP, WIDEST = 1e-9, 1e4
# A long step that is worse by so many deviations is shortened by this factor.
WORSE, BACKTRACK = 3.0, 3.0
# A failure shrinks the width or the gain so, and steps stay within the probes for so long.
AFTER_FAILURE, WARY_STEPS = 0.7, 5
# Step k weighs kᵖ in the long and in the recent average.
AVERAGE_POWERS = 2.0, 15.0
# A value that is so many times both the others and their range is a penalty.
SWEEP_PENALTY = 1e3
# A sweep's range is judged among so many. So many spikes in it show a rare cost.
SPREADS, SPIKES = 9, 1

# --- Sweeps along random directions ---
# The first width for one variable, as a share of the scale, and the least.
FIRST_SHARE, NARROWEST_DIRECTION = 0.3, 1e-15
# The moving means' memory, and the share of Newton's step that is taken.
MEMORY, DIRECTION_GAIN, DIRECTION_DECAY = 0.85, 0.9, (1 / 2, 10)
# The point is repeated in the first steps, and then once in so many, to follow the noise.
FIRST_REPEATS, REPEAT_EVERY = 4, 10
# Below so many variables, one direction at a time is best.
FEW_VARIABLES = 4
# After so many steps, below this relative variance of the bend and this share of noise, one
# direction's bend stands for that of so many, which are probed on one side.
STEADY_FROM, STEADY, QUIET, ONE_SIDED_DIRECTIONS = 10, 0.08, 0.1, 5
# A direction's entries are at least this share of the width.
SHORTEST = 0.4
# A variable on a bound moves by this share of its width, which is at most this share of its scale.
PRESSED_REACH, PRESSED_SCALE = 0.2, 0.1
# The share of directions that should bracket the point. Sides that agree so well are too far apart.
BRACKETED, SYMMETRIC = 0.8, 0.04
# The bend must be so many deviations of the noise, and more as the steps add up.
MARGIN, MARGIN_DECAY = 3.0, (1 / 2, 3)
# How fast the width changes.
RESIZE_RATE, LEAST_RESIZE_RATE, RESIZE_DECAY, RESIZE_AFTER_FAILURE = 0.6, 0.1, (1 / 2, 5), 0.8

# --- The wide look ---
# Points along each axis, the finds that are tried again, and the most that it may cost.
LOOKS, FINDS, LOOK_SHARE = 8, 2, 0.06

# --- The model's calls ---
# A seed runs at most so many pairs, whose lengths are √d widths times a factor within LENGTHS.
MOST_PAIRS, LENGTHS = 4, (0.5, 1.45)
# A batch has at least so many calls, so many for each coefficient, and this share of those in use.
LEAST_BATCH, BATCH_EACH, BATCH_SHARE = 10, 0.35, 0.08
# A fit takes as long as a few cheap calls, so a batch has so many, up to this share.
CHEAP_BATCH, CHEAP_BATCH_SHARE = 15, 0.025
# A call has full weight within this share of the χ² range of the draws, and none below the least.
KERNEL, LEAST_CLOSENESS = 0.85, 0.003
# Far calls are dropped once there are so many. A fit needs at least so many near ones.
KEPT_CALLS, LEAST_CALLS = 1000, 4

# --- The regression ---
# Past so many variables, the Hessian is diagonal in the frame: a full one would take too long.
MOST_COUPLED = 20
# Each pass refits with the weights that the last one gave.
PASSES, ROBUST_PASSES = 2, 3
# The ridge that keeps every fit defined, and the first one of the Hessian's traceless part.
LEAST_RIDGE, FIRST_RIDGE = 1e-4, 1.0
# The least share of a residual that its own fit leaves.
LEAST_FREEDOM = 0.05
# The noise at the lowest point is at least 1 - MOST_RISE of the typical. No call's inverse noise
# counts for more than so many typical ones, and no weight is exactly 0.
MOST_RISE, MOST_WEIGHT, LEAST_WEIGHT = 0.9, 10.0, 1e-30
# A robust weight is halved at so many typical residuals.
OUTLYING = 3.0
# A seed's effect counts as shared past this ratio to the other noise, and as exact at the most.
SHARED, MOST_SHARING = 1.0, 1e30
# The error of the slope in one direction is mixed with this share of that in all.
POOLED_NOISE = 0.5

# --- The model's step ---
# The tries at a damping that keeps a step within the trust region.
DAMPINGS = 6
# A step goes at most this share of the way to a face, and stays so many widths off it.
TO_FACE, OFF_FACE = 0.5, 0.5
# An answer within so many widths of a bound is on it.
ON_FACE = 1e-6
# Mending a limit takes this share of the trust region, if its slope is so many standard errors.
MENDED, CLEAR = 0.7, 1.5
# The multipliers keep this share of their last values.
MULTIPLIER_MEMORY = 0.5
# After so many long steps in a row, a search that ends was still on its way.
STILL_MOVING = 4
# So many standard errors make a bend certain, though it is looked at after every batch.
CERTAIN_BEND = 3.5
# The last such bend only just showed, so it is checked at these multiples of its widths.
BASIN_WIDTHS = 1, 3
# A point is ruled out at so many times the minimum's own excess. Tails count up to this ratio.
CONVINCING, HEAVIEST = 4.0, 5.0

# --- The model's frame ---
# Each eigenvalue should be so many errors of the slope. From this share on, that falls to the last.
BEND, LAST_BEND, NARROWING_FROM = 4.0, 2.0, 0.3
# Misfit lowers that aim to no less than this. No eigenvalue counts below FLAT errors.
LEAST_BEND, FLAT = 1.5, 0.5
# The share of the way to its aim that the frame's size and shape go, in logarithms, and the limits.
SIZE_RATE, SHAPE_RATE, SHAPE_STEP = 0.3, 0.2, 0.3
FASTEST_SHRINK, FASTEST_GROWTH = 0.5, 1.6
# A step longer than STRIDE · √d widths makes the frame grow at this rate, and stretch along it.
STRIDE, STRIDE_RATE, STRETCH = 0.8, 0.4, 0.3
# The most usual widths, without and with shared seeds, and the most of the region's extent.
WIDEST_FRAME, WIDEST_SHARED, SPAN = 10.0, 1.5, 0.3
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
CLEAR_WALL, FAILING = 3.0, 0.2
# A difference below this share of a value may be rounding.
ROUNDING = 1e-12

# --- Wild values ---
# A wild change is so many times the USUAL quantile of at least so many.
WILD, USUAL, WILD_EVIDENCE = 20.0, 0.65, 16
# They are looked for in the last batch, or in so many calls if it is shorter.
RECENT_CALLS = 40
# A frame narrows, and a contest rules, only on calls that should hold so many.
WILD_VALUES = 4
# Batches grow to hold one each, while there can still be so many. Past this gap they are rare.
LEAST_WILD_BATCHES, RARE_GAP = 30, 30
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
# It begins at this share, with this share of the usual width, and ends at this share of its first.
POLISH_FROM, POLISH_WIDTH, SETTLED = 0.5, 0.25, 1e-9
# The multiples of the BFGS step that it tries. The first such step is at most so many widths.
LEAPS, FIRST_LEAP = (4.0, 2.0, 1.0, 0.4, 0.1, 0.01), 4.0
# A width's change after a straight fall, and after none.
EXPAND, CONTRACT = 1.5, 0.4

# --- Whole plans ---
# Plans are drawn around the model's minimum, and so many for each place get continuous parts.
DRAWN_PLANS, COMPLETED_PLANS = 200, 2
# They are ranked with the limits moved by so many errors either way.
PLAN_MARGIN = 1.5
# With limits, one plan gets this share of the contest.
BASE_SHARE = 0.4
# The contest's first field has a plan for so many of its calls, between these counts.
CALLS_A_PLAN, LEAST_PLANS, MOST_PLANS = 12, 4, 16

# --- Verdicts ---
# The levels of: dropping a candidate; a fall beyond x; evidence of success.
DROP_LEVEL, ONWARD_LEVEL, EVIDENCE = 0.95, 0.98, 0.99
# The standard errors by which a candidate in each role must beat the first. The lowest point is
# mostly a lucky one, and the model has seen an earlier answer in far more runs than the contest.
# Whole plans are equals, and a role that is not here cannot win. Few runs multiply a lead, by at
# most MOST_DOUBT.
LEADS = {"first": 0.0, "rival": 2.0, "earlier": 4.0, "lowest": 4.0, "start": 1.0, "plan": 0.0}
MOST_DOUBT = 3.0
# No candidate drops out before so many runs.
LEAST_RUNS = 4
# In standard errors: how far inside a limit to aim.
AIM = 1.0
# The ring is so many of the model's widths away.
RING = 5.0
# A variable that has gone so many times its scale, with no bound ahead, may be running away. A
# minimum can be shallow, so calling it level takes a longer way, and a rise below this share of the
# fall.
FAR, VERY_FAR, LEVEL_SHARE = 3.0, 10.0, 0.01
