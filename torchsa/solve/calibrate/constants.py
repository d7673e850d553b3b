"""`calibrate`'s constants. An error is that of the data and the simulation together."""

# Their covariance is a dense matrix, which takes several replications for each statistic.
MOST_STATISTICS = 1000

# A round's work starts at this share of the budget, and never passes the second share or the count.
# A first answer takes about so many of the smallest rounds.
FIRST_SHARE, MOST_SHARE, MOST_WORK, LEAST_ROUNDS = 1 / 300, 1 / 14, 2**20, 12
# The work grows by the first factor once the steps are lost in its noise, and else by the second.
# It shrinks by the first while they stand out so clearly that less would do.
GROWTH, CREEP, CLEAR = 2.0, 1.1, 400.0
# A mean has so many replications, and so many more for each statistic, so that its covariance has
# an inverse. Slopes come in so many groups, whose scatter is their error.
LEAST_ROWS, ROWS_EACH, GROUPS = 12, 2, 4
# A round has about so many replications for each unit of the data's kurtosis, and a trial the
# second number, so that they meet the rarest event that a statistic counts.
RARE_WORK, RARE_TRIAL = 40, 3
# Slopes get the first share of a round until they are known to within the third, then the second.
SLOPE_SHARE, LATE_SLOPE_SHARE, SLOPE_ERROR = 0.6, 0.1, 0.03

# A step is lost in the noise if its square is within so many of the noise's, plus this share of the
# data's variance, over which no model that has an interval bends much.
NOISY, NEGLIGIBLE = 8.0, 0.1
# Rounds leave the pool once they are this share of the latest, since they were made farther off.
LEAST_POOLED = 1 / 16
# The approach ends if a step could remove no more than this share of the misfit.
STALLED = 0.05
# During it no statistic counts as more than so many errors off, or one would drown the others.
FARTHEST = 30.0
# Statistics repeat one another if their correlations have an eigenvalue that so many roundings of
# each explain, as long as that is within this range.
ROUNDINGS, REPEATED = 16, (1e-10, 1e-3)
# A smaller share of anything is none.
TINY = 1e-10
# The statistics are flat in a direction in which their slope is under so many of its errors. A
# parameter takes part in it, or clearly does, if that slope would multiply its error by these.
FLAT, INVOLVED, OWNER = 2.5, 3.0, 5.0
# One group in so many may be left out, if a slope is so many median deviations off.
WILD_AMONG, WILD = 16, 50.0
# The slopes' Gram matrix, scaled to a unit diagonal, is known no better than this.
GRAM_ROUNDING = 1e-12

# A step is taken if it gains this share of its promise, and the next may be longer at the second.
ENOUGH, GOOD = 0.1, 0.5
# A trial has this share of the mean's replications, or the second for a step that is lost in noise.
TRIAL_SHARE, LATE_TRIAL_SHARE = 0.25, 0.05
# The trust region's factors, and the most trials of a step, and of one along a doubtful slope.
WIDER, NARROWER, TRIALS, BOLD_TRIALS = 3.0, 3.0, 5, 3
# A round starts with at least this one, as a share of the parameters: noise may refuse a step.
LEAST_RADIUS = 0.03
# A step goes at most this share of the way to a far bound, where a model is often degenerate.
TO_BOUND = 0.9
# A step under this share of the parameters needs no trial.
SHORT = 0.003
# A parameter near 0 counts as being as large as a move of so many errors.
UNIT_ERRORS = 10.0

# A parameter's size changes by the factor, at most so many times, until a first probe moves the
# statistics by an amount within this range, in deviations of a replication.
SIZE_FACTOR, SIZE_TRIALS, FELT = 10.0, 10, (0.003, 10.0)
# A first probe moves a parameter by this share. Later ones grow and shrink by at most these
# factors, and to at most so many times the parameter's size.
FIRST_PROBE, PROBE_GROWTH, PROBE_SHRINKING, LONGEST_PROBE = 0.1, 4.0, 30.0, 1e4
# A probe moves the statistics by one to three errors, as far as an interval must be straight, or by
# so many times its own noise. That stays within so many deviations of a replication, or the
# radius of the estimate's own ellipsoid.
PROBE_ERRORS, PROBE_SIGNAL, PROBE_DEVIATIONS = (1.0, 3.0), 6.0, 1.5
# It spans at least so many roundings of the parameters.
PROBE_ROUNDINGS = 1000
# Far from the data, it moves them by this share of the way.
PROBE_SHARE = 0.3
# Its two sides may differ by this share of that. The second share of the difference is taken as the
# slope's bias, which is of the next order.
BEND, BEND_BIAS = 0.25, 0.05

# A fit that has settled at a p-value below this may be only a local one. Other starts are tried
# until the first share of the budget is spent, and the best fit is taken up again by the second.
LOST, RESTARTS_END, RETURN = 1e-4, 0.5, 0.8
# Such a start lies about so many units off, and must settle in so many rounds.
RESTART_SPREAD, RESTART_ROUNDS = 2.0, 12

# A gradient is compared with differences once the search has settled, or by this share of the
# budget. It is wrong if they differ by so many errors and by this share, and noisy at this ratio of
# variances.
CHECK_BY, WRONG_ERRORS, WRONG_SHARE, NOISIER = 0.2, 3.0, 0.1, 10.0
# A table is not of the units that a model simulates if their variances differ by this factor.
UNLIKE = 5.0

# A point is defined if this share of its replications are finite.
DEFINED = 0.03
# The test of fit takes the statistics' tails from so many replications.
TAIL_ROWS = 2048
# More degrees of freedom change nothing, and far more break SciPy's F distribution.
MOST_FREEDOM = 1e7
# The model is said to miss the data at a p-value below this.
REJECTED = 0.01
# More budget is advised once the simulation makes this share of a variance.
WORTH_MORE = 0.2
# A statistic is said never to vary after this share of the budget, or so many replications.
PATIENCE, MOST_PATIENCE = 0.15, 100_000
