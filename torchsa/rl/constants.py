"""`Agent`'s one setting. docs/benchmarks.md says on which tasks it was chosen."""

# Copies of an environment that is named by its id. They share the cost of each call of the policy.
ENVIRONMENTS = 4

# After n steps a rollout has BATCH_GROWTH · √n steps, so the noise in an update falls as the run
# goes on. Small first rollouts make the most of the strong signal at the start.
BATCH_GROWTH, SMALLEST_BATCH, LARGEST_BATCH = 2.0, 64, 4096
# The most entries of observations in the window, which keeps images within a few gigabytes.
WINDOW_ENTRIES = 2**27

# The policy's and the critic's windows, in rollouts. Longer ones lag behind the policy.
REUSE, CRITIC_REUSE = 12, 24
# The caps on a step. Each rollout drives REUSE steps, so they add up.
MAX_KL, MAX_SCALE = 0.015, 3.0
# Normal actions keep a least spread, but one lucky episode could make a choice certain.
MAX_KL_OF_CHOICES = 0.005
# Past so many steps the gain falls as 1 / √n. The aim is that noise moves a long run less.
FULL_GAIN_STEPS = 50_000
# Damping that follows the curvature means the same for every network and for any spread of actions.
# It holds back the directions that are mostly noise, so it rises, halfway after so many steps.
DAMPING, FIRST_RELATIVE_DAMPING, LAST_RELATIVE_DAMPING, DAMPING_STEPS = 1e-3, 0.01, 0.15, 15_000
# Few of each keep a step cheap. The damping is meant to hold back the directions that they miss.
FISHER_STATES, ITERATIONS = 256, 7
# These keep a policy exploring: an entropy bonus for a box, and a log barrier for choices,
# since entropy has no hold on one that is already nearly certain. Both halve after so many steps.
ENTROPY, LOG_BARRIER, EXPLORING_STEPS = 0.015, 0.01, 40_000
# The policy after update k weighs k ** AVERAGE_POWER in the answer: mostly the last tenth.
AVERAGE_POWER = 16

# Trials take this share of the steps, and come when the run has grown by this factor. Fewer and
# longer ones are surer, but leave the kept policy further behind.
TRIAL_SHARE, TRIAL_GROWTH = 0.1, 1.25
# A trial that follows less than this share of the run would rest on too few episodes.
LEAST_NEWS = 0.08
# A challenger is as good if it falls short by at most this share of the improvement on the first
# policy. With none, a few episodes would hold back one that is better in all the others.
MARGIN = 0.02
# Training goes back to the kept policy once it has lost this share of that improvement. Smaller
# losses are mostly the noise of a few episodes, or pass by themselves.
COLLAPSE = 0.5
# A trial stops an episode here, unless training has seen a longer one end.
LEAST_HORIZON = 1000
# A trial leaves room for episodes so many times the incumbent's, to see a challenger outlast it.
LENGTH_MARGIN = 2

# A critic that keeps up matters more than any other setting, so it takes many fast, cheap steps.
CRITIC_STEPS, CRITIC_BATCH, CRITIC_RATE = 24, 128, 7e-3

# The default networks have two hidden layers of this width.
WIDTH = 64
# The spreads of the first layer's sums and biases. Near 1 its units bend from the start; with less,
# damping would hide every rule that is not linear.
FIRST_SPREAD, FIRST_BIAS = 0.8, 0.3
# The last layers start small, so that the first actions are even and the first values equal.
POLICY_GAIN, CRITIC_GAIN = 0.01, 0.1
# The actions' standard deviation, as a share of the box's half-width: its floor, start and ceiling.
LEAST_STD, FIRST_STD, MOST_STD = 0.1, 0.5, 2.1
# A bound beyond this stands for none, as the largest float does in many environments.
LARGEST_BOUND = 1e30
# Standardised observations are clipped here, since a rare event may lie any number of spreads out.
LARGEST_FEATURE = 10.0
# A spread below this share of the mean is rounding, and the entry is taken as constant.
LEAST_SPREAD = 1e-6
# The policy is kept as it was when a mean moves by up to one spread. In the first steps, while the
# spreads are only guesses, it is also kept when they change by up to a factor. Later a spread grows
# because the policy goes further, and undoing that would saturate its first layer.
RESCALING_STEPS, LARGEST_RESCALING = 3000, 2.0
# The most inputs of the default networks, at which the window holds the smallest rollouts.
MOST_FEATURES = WINDOW_ENTRIES // (CRITIC_REUSE * SMALLEST_BATCH)
