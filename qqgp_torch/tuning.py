"""Every tuned number that decides a fit of the default or its intervals, each with its reason.

Sizes of chunks, tolerances for rounding and the wording of summaries are not tuned, and stand where they are used. A
kernel's priors are part of that kernel.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """What one level of effort may spend.

    Attributes:
        recipes: The names of the recipes that are averaged.
        rich_recipes: Those that join on a table larger than the first stage. Fewer runs overfit their many parameters.
        starts, steps, tolerance: Of each search.
        stages: How many runs the parameters are fitted to, in turn. Only the best recipes go on from the first stage.
        survivors: How many recipes go on.
        exact: Up to this many runs, method="auto" conditions the default exactly.
        exact_fit: Up to this many runs, method="auto" fits a named kernel exactly.
        searches: How many components of a curve may get a search of their own. The others borrow parameters.
        search_share: What a component must add to the squared error of the earlier ones, to get a search.
        negligible: A held-out error below this share of the response's spread earns no further stage.
    """

    recipes: tuple[str, ...]
    rich_recipes: tuple[str, ...]
    starts: int
    steps: int
    tolerance: float
    stages: tuple[int, ...]
    survivors: int
    exact: int
    exact_fit: int
    searches: int
    search_share: float
    negligible: float = 1e-3

    @property
    def repeated_fit(self) -> int:
        """Up to this many runs, a sampler or an update uses them all exactly. Neither goes through the stages."""
        return 2 * self.stages[1]


_USUAL = ("plain", "smooth", "rough", "scaled", "additive")
_ALL = (*_USUAL, "by level", "independent")

#: Sized so that a table of 200 runs takes about 2, 5 and 30 times as long as scikit-learn's Gaussian process.
BUDGETS = {
    "quick": Budget(("plain", "smooth"), (), 1, 60, 1.0, (240, 450), 1, 3_000, 1_500, 4, 0.2),
    "normal": Budget(_USUAL, ("latent",), 1, 100, 0.5, (400, 800, 1_600), 2, 8_000, 3_000, 8, 0.05),
    "thorough": Budget(_ALL, ("latent",), 3, 300, 0.02, (600, 2_000, 4_000), 3, 15_000, 6_000, 16, 0.01, 1e-6),
}

# Recipes

#: Prior standard deviations of a level's log amplitude. Under noise, wider ones chase the noise of each level.
SLIGHT_AMPLITUDES, FREE_AMPLITUDES = 0.125, 0.3
#: The factor on the prior spread of free level correlations, which few runs overfit.
LEVEL_SHRINKAGE = 0.5
#: The prior of the log noise ratio for a rough kernel, which could otherwise pass noise off as fine detail.
ROUGH_NOISE = (-5.0, 2.5)
#: A recipe with more parameters is slow to fit, and the runs rarely support it.
MOST_PARAMETERS = 500

# Averaging

#: The Dirichlet prior on the weights, in runs for each recipe. Nearly equal weights predict best on small tables.
EVEN_WEIGHTS = 6.0
#: A recipe with less weight costs a prediction and changes next to nothing.
LEAST_WEIGHT = 0.08
#: A recipe that misses a run with no noise by this share of the response's spread has taken its nugget for noise.
MISSED_RUN = 0.005
#: By how many standard errors a costlier choice must win the paired comparison.
CLEAR_WIN = 2.0
#: Recipes of a large table are compared on this many of its runs, which one factorisation bears quickly.
COMPARED_RUNS = 1_500
#: A later stage starts near its optimum, and needs few steps.
REFINING_STEPS = 30
#: Beyond the exact solver: neighbours in the likelihood, and the two numbers that are tried for predictions.
FITTED_NEIGHBOURS, PREDICTING_NEIGHBOURS = 20, (60, 150)

# Scales

#: Fewer settings cannot tell one scale from another.
LEAST_PILOT_RUNS = 10
#: The prior of the transform's exponent, between the logarithm (0) and the response itself (1).
EXPONENT_PRIOR = (2.0, 0.6)
#: Prior spreads of the transform's centre and log width, and of an input's curvature, about their first guesses.
TRANSFORM_SPREAD, CURVATURE_SPREAD = 1.5, 1.0
#: A transform goes on as a straight line from this multiple of the furthest run, so that means stay sane.
HEADROOM = 1.3
#: A transform that leaves a straight line by less than this share of a small squared error is not worth its cost.
NEARLY_STRAIGHT = 0.1
#: Runs pile up if this share has the least or the greatest value. Softplus then bends at this share of the range.
PILED_SHARE, SOFTPLUS_BEND = 0.05, 0.1
#: With less of the variance unexplained, a smooth kernel may find the scales more precisely.
PRECISE = 0.03
#: With less of the held-out variance put down to noise, how the noise varies cannot matter to the fit.
NOISY = 0.15

# Outliers

#: A run is refitted without if its robust z-score passes the first number, and the next run's by the second factor.
SUSPECT = (3.6, 1.4)
#: Likewise for being left out. About 3 clean tables in 100 pass this.
OUTLYING = (5.5, 2.2)
#: More outliers than this share are the shape of the response.
MOST_OUTLYING = 0.1
#: An error does no harm below this share of the response's spread, or this multiple of the 85th percentile of errors.
HARMLESS_ERROR, ORDINARY_ERROR = 0.15, 2.5
#: A level with fewer other runs may simply differ.
RARE_LEVEL = 3
#: A neighbour bears a run out if its value lies within this share of the run's error.
MATCHING_NEIGHBOUR = 0.3
#: Tied runs are a simulator's penalty if they lie this many ranges from the rest, and are at most this share.
PENALTY_GAP, PENALTY_SHARE = 4.0, 0.3
#: The same for a usual marker of failure, such as -1 or 9999. Any other value that far off earns a warning.
MARKER_GAP, MARKER_SHARE = 1.0, 0.8
#: Tied runs may be at a limit of the response if the highest of the others are among this share that lies nearest.
FLANK_SHARE = 1 / 3
#: They are at one if they lie this many times closer together than the others, which failures seldom do by chance.
CROWDING = 3.0
#: Among results with more values than this, or with more than one for every two runs, a tie is no accident.
MANY_VALUES = 20

# Validation

#: How many runs each check predicts: enough to fix the width of intervals to 3%, or to grade a named kernel.
CALIBRATED_RUNS, SCORED_RUNS = 1_000, 450
#: With h effective parameters a run, held-out errors grow by 1 - h to minus this power, where none of them is noise.
#: Generalised cross-validation has 1 throughout, which left the errors of 50 runs a quarter too small.
OPTIMISM_POWER = 3.0
#: Where the errors of k runs move together, h grows by k to this power.
BLOCK_POWER = 0.25
#: Beyond this h, the approximation says little about a refit.
MOST_LEVERAGE = 0.5
#: Up to this h, a named kernel counts all its parameters. Beyond it, so many runs say how many are effective.
NEGLIGIBLE_LEVERAGE, FREEDOM_RUNS = 0.03, 400
#: Values of one input are held out if it has at most this many, each at so many settings.
MOST_SHARED_VALUES, LEAST_SHARING = 100, 3
#: Measured values stand for one value if they scatter by less than this share of the gaps between values.
MEASURED_SCATTER = 0.25
#: Holding out a value doubles a gap. At a kink, that doubles the error.
HALVED_GAP = 0.25
#: The variance, as a share of the response's, that may hide between so few values whatever they show.
UNSEEN_BETWEEN = {2: 0.2, 3: 0.06}
#: The noise of the quadratic model whose variance says how far a row is from the runs. The small one finds what the
#: runs say nothing about, and the large one what they say little about.
LEVERAGE_NOISES = (1e-5, 0.03)
#: That variance is a floor once it passes this multiple of the runs' own, and the floor is this many times the excess.
LEVERAGE_MARGIN, LEVERAGE_FLOOR = 4.0, 2.0
#: A row with a higher floor, as a share of the response's variance, is flagged as unlike the runs.
FLAGGED_FLOOR = 0.02

# Calibration

#: Central intervals around 95%, whose mean width is steadier than one quantile.
CALIBRATED_LEVELS = (0.9, 0.98)
#: With fewer independent errors, intervals are never narrowed and have one factor for all rows.
FEW_ERRORS = 30
#: A factor from m errors is right on average, but often too small for the table in hand. It grows by this over m.
SAMPLING_MARGIN = 8.0
#: Minus the log prior of Student tails, for each unit of one over the degrees of freedom.
TAIL_PENALTY = 6.0
#: Fewer repeats say too little about a reading's variance to take it as known.
LEAST_REPEATS = 5
#: What a variance that follows the inputs must gain in held-out log likelihood over a constant one.
LEAST_VARIANCE_GAIN = 3.0

# Results that are not plain numbers

#: Up to this many runs, stand-ins are moved until they agree. Each sweep costs an inverse of the covariance matrix.
PROPAGATED_RUNS = 800
#: A named kernel under an approximate solver, or on a larger table, starts from an exact fit to so many runs.
FIRST_RUNS = 240
#: A larger table starts from what so many predict, and then gets these sweeps, with at most this many neighbours.
LARGE_TABLE_SWEEPS, SWEPT_NEIGHBOURS = 1, 30
#: A predicted rate grows as a straight line from this multiple of the highest plausible one, so that means stay sane.
RATE_HEADROOM = 2.0
#: No run shows the scale beyond a limit, so the doubt there grows by this share of the distance past the last value.
BEYOND_LIMITS = 0.4

# Related results

#: Fewer runs with both of two responses say nothing of how their errors move together.
LEAST_PAIRED_ERRORS = 6
#: A response is tried as a source if it has this share more runs, and a rank correlation of so many standard errors.
FURTHER_RUNS, RELATED_ERRORS = 0.25, 2.0
#: Each source costs a slope, so a response gets at most one more for so many runs, and at most this many.
RUNS_FOR_A_SOURCE, MOST_SOURCES = 8, 3
#: The prior on the weights of the linear and the curved relation. They differ more than the usual recipes do.
EVEN_RELATIONS = 1.0
#: Whole models are weighted by one over their mean squared error, to a power of 1 for every so many held-out runs.
ERRORS_FOR_A_POWER = 10
#: The prior weight of a response's own runs alone. A handful of them often look better than they are.
ALONE_PRIOR = 0.5
#: A rival's standard deviation is at most this many spreads of the runs, beyond its mean's own distance from them.
MOST_DOUBT = 3.0
#: Cheap runs may always cost this share of the costly ones, and beyond it as much as they cut the squared error.
CHEAP_ALLOWANCE = 0.25

# Curves

#: Components are added until those left hold this share of the squared error so far, up to this many.
LEAST_COMPONENT_TAIL, MOST_COMPONENTS = 0.002, 40
#: After so many in a row that the inputs do not explain, the rest are noise.
MOST_UNEXPLAINED_COMPONENTS = 3
#: Curves with their own times get a grid of up to the first number of times, or as many as a run has up to the second.
GRID_TIMES = (80, 1_000)
#: This share of that grid is spread evenly. The rest goes where the points are.
EVEN_GRID_SHARE = 0.25
#: Their covariance over time is learned from so many points of a run and so many in all.
POPULATION_POINTS = (80, 12_000)
#: Its expectation-maximisation takes this share of the steps that the budget gives a search.
POPULATION_STEPS = 0.3
#: A larger table then refines it on every point of up to so many runs, in so many steps.
REFINED_POPULATION = (1_000, 8)
#: Their variance and their noise are broken lines over time, with so many knots.
VARIANCE_KNOTS = 8
#: A score that a run's points say next to nothing about gets this multiple of the scores' variance as its noise.
MOST_SCORE_NOISE = 30.0
#: So many scores say how unlike a curve is to the runs that reach a time. The ridge, in runs, bounds that leverage.
LEVERAGED_SHAPES, REACH_RIDGE = 4, 0.1
#: The scale of curves is learned from so many of their points, which cost as much as that many runs of a number.
SCALE_POINTS = 200
#: Scales and alignments are compared by fits to so many runs, with searches of so many steps.
TRIAL_RUNS, TRIAL_STEPS = 80, 30
#: What a curved scale or an alignment must take off a trial's loss. Smaller gains were slight, or turned to losses.
CLEARLY_BETTER_CURVES = 0.5
#: Curves of one sign that come within this share of their range of zero get it as a limit, which slows predictions.
NEAR_ZERO = 0.02
#: An alignment gets a trial if it leaves this share of what a few shapes miss. So must a richer rule, of a plainer.
ALIGNED_GAIN = 0.8
#: Fewer times cannot show where a feature is.
LEAST_ALIGNED_TIMES = 12
#: Up to so many peaks are aligned, if they stand out by this share of their curve's range.
MOST_PEAKS, PROMINENT_PEAK = 4, 0.1
#: A feature ends this many half widths from its centre, which for a normal density is three standard deviations.
FEATURE_REACH = 2.5

# The explorer page

#: The entries of all the dense factors that a page may hold. It then takes about 10 MB, and a second to redraw.
PAGE_NUMBERS = 2_000_000
#: Beyond that it keeps the model's own mean, if this has no more terms: one for each run, member and draw.
PAGE_MEAN_TERMS = 30_000
#: A stand-in is conditioned on so many of the model's predictions, and its parameters are searched on fewer.
STAND_IN_ROWS, STAND_IN_SEARCHED_ROWS = 1_600, 300
#: One that misses by more than this share of the predictions' spread is refused. An accurate model misses by less.
STAND_IN_ERROR = 0.2

# The search

#: Up to this many runs, `suggest` hedges the default with a process of fixed parameters. Later it adds nothing.
HEDGED_RUNS = 30
#: That process's length scale, where two random rows lie about 1 apart, and its noise as a share of its variance.
HEDGE_LENGTH, HEDGE_NOISE = 1.5, 0.03

# Updates

#: The default chooses afresh once the table has grown by this factor.
OUTGROWN = 1.5
#: A refit starts afresh once an end of a range has moved by this share. The priors on length scales are for [0, 1].
RANGE_GROWTH = 0.25
#: A large table that has grown by less keeps its validation, which a few runs cannot move.
LITTLE_GROWTH = 1.02

# The loop

#: The first design has this many runs for each range and each level beyond a factor's first, and at least so many.
FIRST_RUNS_PER_INPUT, LEAST_FIRST_RUNS = 2, 10
#: A cheaper fidelity gets up to this many times as many. Together they take at most this share of the budget.
CHEAP_FIRST_RUNS, CHEAP_FIRST_SHARE = 3, 0.2
#: A round adds this share of the runs so far, and at least so many. A goal gains more from fitting often. A round for
#: the error holds a whole audit.
ROUND_GROWTH, LEAST_ROUND = {"error": 0.15, "goal": 0.08}, {"error": 8, "goal": 2}
#: The error is estimated from the last rounds that hold this many runs. Earlier models erred in other ways.
FORECAST_RUNS = 16
#: Those runs can lower the model's own standard deviations to this share at most. A few squared errors are mostly below
#: their mean, and with no floor the loop stopped too early three times as often.
LEAST_ERROR_FACTOR = 0.7
#: The estimate must be smaller than the wanted error by this factor, as the loop stops when it happens to be low.
ERROR_MARGIN = 1.1
#: So many evenly spread runs must confirm it.
AUDIT_RUNS = 8
#: A goal has stalled after this many runs for each input, and at least so many, without a gain.
PATIENCE_PER_INPUT, LEAST_PATIENCE = 2, 10
#: Less is no gain, as a share of the response's spread on the model's scale.
LEAST_GAIN = 0.002
#: The next runs must also be expected to gain less than this, or a lucky first design would end the search.
LEAST_EXPECTED_GAIN = 0.005
#: So many failures in a row more likely mean a broken simulator than a bad region, and would waste the budget.
MOST_FAILURES_IN_A_ROW = 15
