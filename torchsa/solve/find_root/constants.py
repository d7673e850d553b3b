"""Every constant of `find_root`, with its reason.

A width is a standard deviation of the cloud, and a t is a slope over its standard error.
"""

# --- The Jacobian ---
# Past this many variables only its diagonal is estimated, and from so many pairs at least.
DENSE_LIMIT, DIAGONAL_PAIRS = 100, 24
# A dense fit needs a pair for each variable, and these to show its errors.
SPARE_PAIRS = 4
# Relative sizes below this are rounding error. Without noise, the root is found to it.
DIGITS = 1e-9
# A root that is held to this has been found. On a wider cloud, a minimum of |fun| could pass.
FEW_DIGITS = 1e-3
# An entry with this t is no chance, however many others are noise.
CLEAR_ENTRY = 6.0
# A direction is resolved when its t is so many times what noise alone would give.
RESOLVED = 2.5
# Outputs share a slope if there are so many, and their slopes agree so well in sign.
LEAST_TO_SHARE, AGREEMENT = 3, 0.7

# --- The cloud ---
# Its first width as a share of each variable's size, and its widest in first widths.
FIRST_WIDTH, WIDEST = 0.25, 1e12
# A round changes a width by at most these, unless the slopes are sharp enough to vouch for more.
WIDENING, NARROWING, FASTEST = 3.0, 0.5, 0.01
# The longest step, in widths, if the function bends: the cloud has seen nothing beyond it.
REACH = 3.0
# The gain where the slopes are in doubt: it converges even if they are four times too small.
GAIN = 0.5

# --- The approach ---
# The next cloud is as wide as the step over this.
STEP_IN_WIDTHS = 1.25
# For so many rounds, an output that does not change is taken to follow its own variable, as the
# others do, and to be so many widths away. After that the cloud widens to find it.
SILENT_ROUNDS, SILENT_WIDTHS = 6, 2.5
# The approach goes on while more than this share of the outputs have shown no event.
UNSEEN_SHARE = 1 / 3
# Rounds grow by this while a slope is unresolved, so that any signal shows in the end.
ROUND_GROWTH = 1.15
# A first round takes at most this share of the budget, and the least budget is so many rounds.
FIRST_ROUND_SHARE, LEAST_ROUNDS = 0.05, 8
# The fewest calls at the centre, which show the noise.
LEAST_REPLICATIONS = 6
# Values that stray from the linear model by so many times the noise show curvature.
CURVED = 2.0
# A residual within so many standard errors is lost in the noise.
LOST = 2.0
# With no noise in so many calls, a function that draws from `rng` has none. Events that are rarer
# than 3 in that many go unseen. One that takes no `rng` gets the smaller count of repeats.
LEAST_CALLS_WITH_RNG, REPEATS_WITHOUT_RNG = 1000, 16

# --- The refinement ---
# A round is this share of the calls so far, and at most this share of the budget.
ROUND_SHARE, LARGEST_ROUND_SHARE = 0.2, 1 / 40
# It has enough calls to show their noise, and takes in a remainder of under half a round.
LEAST_ROUND, LAST_ROUND = 12, 1.5
# A diagonal Jacobian leaves the couplings to be solved by iteration, so its rounds are smaller.
DIAGONAL_ROUND_SHARE = 1 / 200
# There, an iterate so many of the recent ones' variances from their mean was still on its way.
UNSETTLED = 2.0
# The share of a round that probes the slopes, when they are sharp, at first, and in doubt.
LEAST_PROBING, PROBING, MOST_PROBING = 0.04, 0.3, 0.55
# The t that the cloud aims at, over what noise would give: if the function bends, and if not.
LEAST_SIGNAL, MOST_SIGNAL = 7.0, 30.0
# That aim changes by this factor in a round.
SIGNAL_GROWTH = 1.2
# Errors whose squares grow at this share of the rate of the moves' are no smaller on a wider cloud.
IN_PROPORTION = 0.75
# The cloud narrows if its values' variance about the model is so many times the noise's.
BLURRED = 1.5
# Calls within so many widths of the iterate are in the linear range, and count.
WINDOW = 0.6
# So does this share of the calls, the newest, which also tells if the iterate is at a root.
RECENT = 1 / 3
# The newest pairs that are kept hold at most so many numbers, or so many for each variable.
KEPT_NUMBERS, KEPT_PAIRS_EACH = 50_000, 20
# The cloud is sized for the pairs that it will have: at most so many times those it has.
FORESIGHT = 9.0
# A pair counts for the slopes if its cloud was at most so many times as wide as today's.
SIMILAR = 1.6
# A change of sign may be sought on clouds that are wider by up to so many widenings.
WIDER_CLOUDS = 3
# "retrospective" solves a sample to this share of its noise, in at most so many steps.
SAMPLE_ACCURACY, SAMPLE_STEPS = 0.5, 3

# --- The interval ---
# A change of sign, or a departure from a straight line, counts at so many standard errors.
SIGNIFICANT = 2.5
# Probing aims at a change of sign of so many, so that chance seldom leaves it in doubt.
SURE = 4.0
# A Jacobian whose inverse has a larger relative error gives no interval.
INVERTIBLE = 0.6
# The cloud narrows if the slope differs by more than this share across it.
BENT = 0.25
# Past so many typical moves, a probe has no more weight in the test of a sign.
LEVELLED = 0.5
# The highest power of the distance with which a flat root is taken to rise.
FLATTEST = 7.0
# A mean residual is not zero at so many standard errors. The iterates' own errors add to it.
NOT_ZERO = 4.5
# Fewer calls at the iterate give no interval, and fewer than the second do not stop the run.
LEAST_TO_JUDGE, LEAST_TO_STOP = 16, 100
# A root is outside the bounds at so many standard errors. More would pass roots that are just
# outside, and less would refuse too many that lie on a bound.
OUTSIDE = 1.0

# --- The fresh calls at the answer ---
# Their share of the calls, which widens the interval by half as much, and the fewest.
FRESH_SHARE, LEAST_FRESH = 0.05, 8
# The chance that they refuse a true root.
FALSE_REFUSAL = 0.002
