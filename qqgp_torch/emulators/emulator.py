"""The emulator of one or several responses."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from ..errors import InputError
from ..gp.inference import Inference
from ..gp.options import FitOptions, KernelChoice
from ..gp.solver import Solver
from ..likelihoods.noise import Noise
from ..linalg.memory import verb
from ..outputs.draws import response_draws
from ..outputs.kinds import Numbers, ResultKind
from ..persistence.model_file import Tensors
from ..space.columns import as_frame, to_pandas
from ..space.space import Space
from ..transforms.response import Transform
from .bayesian import chosen_output
from .choices import reading
from .estimates import Estimates
from .fidelities import Fidelities
from .labelled_runs import LabelledRuns
from .options import fit_options
from .reconciling import Whole
from .responses import by_name, check_repeats, check_responses, check_run_count, response_table, run_weights
from .result_forms import GivenResults, Results, check_forms, read_results
from .summary import Summaries, Summary, summarise

_Bounds = tuple[float | None, float | None]


class Emulator(Fidelities):
    """A Gaussian process emulator for quantitative and qualitative inputs, as a scikit-learn regressor.

    Args:
        kernel: "auto" for our best, which may improve between releases; a paper's model ("ezgp", "eezgp",
            "sezgp", "ec", "mc", "uc", "ad_ec", "ad_mc", "ad_uc", "lvgp", "independent"); or a function from the
            `Space` to a GPyTorch kernel.
        likelihood: The kind of result: "gaussian" for numbers, "binary" for pass or fail, "binomial" for successes out
            of trials, or "count". "auto" is "gaussian" unless the cells leave no doubt, as booleans or two words do.
            Like `noise`, `transform` and `bounds`, it may be a dict by response.
        method: "auto", "exact", "lazy", "vecchia", "lezgp", "nn", "lagp", "twin", or that solver's options.
        inference: "map", "mle", "nuts", or that method's options.
        correlation: "auto" (Gaussian for a named kernel), "gaussian", "matern52", "matern32" or "power".
        trend: "constant", "zero" or "linear" (in the inputs and level indicators).
        noise: "auto" lets the default choose, and is "constant" for a named kernel. Also "varying", which follows
            the inputs and levels, or a known variance in the units of y. 0 interpolates.
        transform: The scale to model y on: "identity", "log", "softplus" or "power". None lets the default choose,
            and leaves a named kernel on y's own scale. Results stay in the units of y.
        bounds: What the response cannot pass, such as (0, 100) or (0, None). Means, intervals and draws stay inside.
        outliers: Whether outlying runs are named and left out of the fit. Under "auto" the default does both, and
            a named kernel only names them.
        fidelity: For a simulator with cheaper relatives: the column that says which gave each run, and its levels with
            the cheapest first, as in {"mesh": ["coarse", "fine"]}. With costs, as in {"mesh": {"coarse": 1, "fine":
            50}}, `suggest` chooses the level too. The model is that of the last level, which rows to predict are at
            unless they name another.
        related: Whether a response with gaps learns from the others, and joint draws carry the correlation between
            responses. Under "auto" the default does both, the first only where it helps, and a named kernel neither.
        effort: "quick", "normal" or "thorough": how much time the automatic choices may take.
        qualitative: Names or positions of factors that are coded as numbers.
        space: Declares ranges, levels, order and groups, in place of reading them off the data.
        device: "auto" (CUDA when present, from 500 runs up), "cpu" or "cuda".
        cluster: A Dask client or scheduler address to spread the work over.
        random_state: The seed of the fit.
        progress: True, False, or "auto" for a bar on stderr during long work on a terminal.

    Attributes:
        space_: The inputs.
        response_names_: The responses.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.borehole().sample(40)
        >>> model = qq.Emulator().fit(X, y)
        >>> model.score(*qq.simulators.borehole().sample(200, seed=1)) > 0.95
        True
    """

    def __init__(
        self,
        *,
        kernel: KernelChoice = "auto",
        likelihood: str | Mapping[str, str] = "auto",
        method: str | Solver = "auto",
        inference: str | Inference = "map",
        correlation: str = "auto",
        trend: str = "constant",
        noise: str | float | Noise | Mapping[str, str | float | Noise] = "auto",
        transform: str | Transform | Mapping[str, str | Transform | None] | None = None,
        bounds: _Bounds | Mapping[str, _Bounds] | None = None,
        outliers: bool | str = "auto",
        fidelity: Mapping[str, Sequence[Any] | Mapping[Any, float]] | None = None,
        related: bool | str = "auto",
        effort: str = "normal",
        qualitative: Iterable[str | int] | None = None,
        space: Space | None = None,
        device: Any = "auto",
        cluster: Any = None,
        random_state: Any = 0,
        progress: bool | str = "auto",
    ) -> None:
        self.kernel = kernel
        self.likelihood = likelihood
        self.method = method
        self.inference = inference
        self.correlation = correlation
        self.trend = trend
        self.noise = noise
        self.transform = transform
        self.bounds = bounds
        self.outliers = outliers
        self.fidelity = fidelity
        self.related = related
        self.effort = effort
        self.qualitative = qualitative
        self.space = space
        self.device = device
        self.cluster = cluster
        self.random_state = random_state
        self.progress = progress

    @verb
    def fit(
        self,
        X: Any,
        y: Any,
        noise_var: Any = None,
        *,
        groups: Any = None,
        failed: Any = None,
        trials: Any = None,
        censored: Any = None,
    ) -> Self:
        """Fit to some runs, and check the fit on runs that are held out. A failed fit changes nothing.

        Args:
            X: (n, inputs) a data frame, an array, a dict of columns or a list of dicts.
            y: (n,), or (n, k) for several responses, each of which may be NaN in the runs that did not measure it.
                Cells may be typed as in a spreadsheet: "pass", "7/20", "<0.05".
            noise_var: (n,) or (n, k) known noise variances. New observations are taken to follow the same pattern.
            groups: (n,) a label for each run, such as its specimen or batch. Validation then holds out whole groups,
                and the default's intervals are for a run of a new group.
            failed: A table of the inputs of runs that gave no result. Suggestions learn to avoid such runs.
            trials: (n,) or one number: each run's trials, of which y succeeded. The model predicts the share.
            censored: (n,) 1 or True where the truth lies above y, -1 where it lies below, and 0 where y is exact. Like
                `trials`, it may be a dict by response.

        Returns:
            This emulator.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).n_features_in_
            2
        """
        space, x, rows = self._read_inputs(X, failed)
        options = fit_options(self.get_params(deep=False), len(x))
        results = read_results(GivenResults(y, trials, censored), rows, options, has_noise_var=noise_var is not None)
        runs = self._read_runs(x, results, noise_var, groups, options)
        with self._all_or_nothing() as twin:
            twin._fit_levels(X, space, runs, failed, options, results.flat)
        self._review()
        return self

    @verb
    def update(
        self,
        X: Any = None,
        y: Any = None,
        noise_var: Any = None,
        *,
        refit: bool = True,
        whole: Whole = None,
        groups: Any = None,
        failed: Any = None,
        trials: Any = None,
        censored: Any = None,
    ) -> Self:
        """Add runs or follow an edited sheet, and bring the ranges, the validation and the calibration up to date.

        Args:
            X, y, noise_var, groups, failed, trials, censored: As for `fit`, for the new runs or for the whole sheet.
                Responses are matched by name.
            refit: Whether to search the parameters again from their present values. The default then also chooses
                afresh once the table has grown by half. Otherwise every parameter stays as it is, unless a run was
                corrected or deleted.
            whole: True if these are all the runs, so that the model comes to hold just those and the `failed` ones.
                False if every row is a new run. With None the rows are new, but for those that fill in the results
                of a run that had failed or had gaps. With "auto" the rows decide, as for `qqgp update`.

        Returns:
            This emulator.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X[:12], y[:12]).update(X[12:], y[12:]).summary().runs
            16
        """
        known = self._doubts()
        with self._all_or_nothing() as twin:
            twin._update(X, GivenResults(y, trials, censored), noise_var, refit, groups, failed, whole)
        self._review(known)
        return self

    @verb
    def summary(self) -> Summary | Summaries:
        """Say what was fitted, how well, and what matters.

        Returns:
            A `Summary` to print or to read the tables of, or a dict of them for several responses.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> print(qq.Emulator(kernel="ec").fit(X, y).summary())
            Emulator of y from 16 runs (space-filling)
            ...
        """
        self._check_fitted()
        summaries = Summaries(
            (name, summarise(model, self.space_, self._column(k), self._reading(k), self._verdict(k), self._inferred()))
            for k, (name, model) in enumerate(zip(self.response_names_, self.models_, strict=True))
        )
        return summaries[self.response_names_[0]] if len(summaries) == 1 else summaries

    @verb
    def draws(self, response: str | None = None) -> dict[str, np.ndarray]:
        """Give the sampler's draws, after inference="nuts".

        Args:
            response: Which of several responses.

        Returns:
            An array (chains, draws, ...) for each parameter, as `arviz.from_dict` takes them. Variances are in the
            squared units of y (or of its transform), and each θ is for inputs scaled to [0, 1].

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> sampler = qq.NUTS(chains=2, warmup=10, draws=10, max_depth=3)
            >>> qq.Emulator(kernel="ec", inference=sampler).fit(X, y).draws()["theta"].shape
            (2, 10, 1)
        """
        model = chosen_output(self, response)
        return response_draws(model.ensemble, model.scale.unit, self.space_)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, trials: Any = None, censored: Any = None) -> float:
        """Give R², the share of the variance of y that `predict` explains.

        Args:
            X, y, trials, censored: Some runs, as for `fit`. Responses are matched by name, and may have gaps.
                Successes are scored as shares. A prediction beyond the limit of a censored run counts as right.
            sample_weight: (m,) a weight for each run.

        Returns:
            The mean over the responses.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).score(X, y) > 0.9
            True
        """
        predicted, rows = self.predict(X), as_frame(X).index
        if censored is None and not any(form.discrete or form.censored is not None for form in self.forms_):
            with suppress(InputError):  # columns under other names go by position, as in scikit-learn
                y = by_name(y, self.response_names_, "y")
            y, trials = np.asarray(to_pandas(y)), None
        options = self._checked_options(self._fitted_options)
        results = self._added_results(GivenResults(y, trials, censored), rows, options)
        observed, predicted = results.table.to_numpy(), predicted.reshape(len(rows), -1)
        for k, form in enumerate(results.forms):
            if form.censored is not None:
                beyond = form.censored * (predicted[:, k] - observed[:, k]) > 0
                predicted[beyond, k] = observed[beyond, k]
        weights, scores = run_weights(sample_weight, rows), []
        for values, means in zip(observed.T, predicted.T, strict=True):
            if (measured := ~np.isnan(values)).any():
                scores.append(r2_score(values[measured], means[measured], sample_weight=weights[measured]))
        return float(np.mean(scores))

    @property
    def likelihoods_(self) -> dict[str, str]:
        """The likelihood of each response.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).likelihoods_
            {'y': 'gaussian'}
        """
        self._check_fitted()
        return {name: form.likelihood for name, form in zip(self.response_names_, self.forms_, strict=True)}

    @property
    def kernel_(self) -> Any:
        """A copy of a named kernel at its fitted values, as a GPyTorch kernel on the rows of `space_.encode`.

        Its variances are in the squared units of y, or of its transform. Like the next three attributes, it is a dict
        by response if there are several, and is taken at the median of the draws after sampling.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ezgp").fit(X, y).kernel_.variance.shape
            torch.Size([2])
        """
        return self._estimated(lambda estimates: estimates.kernel()[0])

    @property
    def kernel_scale_(self) -> Any:
        """The factor that makes `kernel_` the covariance of the function. It is 1 if the kernel has a `variance`.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ezgp").fit(X, y).kernel_scale_
            1.0
        """
        return self._estimated(lambda estimates: estimates.kernel()[1])

    @property
    def log_likelihood_(self) -> Any:
        """The log density of the runs in the units of y, at a named kernel's estimates and without any prior.

        It is comparable between kernels and transforms. Exact repeats count once, and outliers that the fit left out
        do not count. For results that are not plain numbers it is approximate, and has the trend integrated out under
        its prior, so compare it only between such fits.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ezgp", inference="mle").fit(X, y).log_likelihood_ > -20
            True
        """
        return self._estimated(Estimates.log_likelihood)

    @property
    def trend_coefficients_(self) -> Any:
        """A named kernel's trend, as a pandas series in the units of y, or of its transform.

        A slope is for one unit of its input, or for one decade of a logarithmic one. A level's coefficient is its
        offset from the first level. Those that the runs cannot tell apart are left out.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec", trend="linear").fit(X, y).trend_coefficients_.index.tolist()
            ['intercept', 'x1', 'z1=2']
        """
        return self._estimated(Estimates.trend_coefficients)

    def _estimated(self, read: Callable[[Estimates], Any]) -> Any:
        """What `read` finds for the one response, or a dict of that for each."""
        self._check_fitted()
        found = [read(Estimates(model, self.space_)) for model in self.models_]
        return found[0] if len(found) == 1 else dict(zip(self.response_names_, found, strict=True))

    def _column(self, index: int) -> pd.Series:
        """One response at the runs that measured it."""
        return pd.Series(self.y_[:, index], self.rows_, name=self.response_names_[index])[self._measured(index)]

    def _reading(self, index: int) -> list[str]:
        """Sentences on how one response was read."""
        asked = self._options["likelihood"]
        asked = asked.get(self.response_names_[index], "auto") if isinstance(asked, Mapping) else asked
        mixed = len({form.likelihood for form in self.forms_}) > 1
        alone = len(self.forms_) == 1
        return reading(self._column(index), self.forms_[index], guessed=asked == "auto", mixed=mixed, alone=alone)

    def _checked_options(self, options: Mapping[str, Any], runs: int = 0) -> FitOptions:
        return fit_options(options, runs)

    def _added_results(self, y: GivenResults, rows: pd.Index, options: FitOptions) -> Results:
        earlier = dict(zip(self.response_names_, self.forms_, strict=True))
        return read_results(y._replace(y=by_name(y.y, self.response_names_, "y")), rows, options, earlier)

    def _check_runs(self, runs: LabelledRuns, kind: ResultKind, options: FitOptions) -> None:
        check_forms(runs.y, runs.forms, options)
        for index, (name, column) in enumerate(runs.y.items()):
            form, measured, noise_var = runs.forms[index], runs.measured(index), runs.known_noise(index)
            check_run_count(column[measured])
            if form.discrete:
                continue
            check_responses(column[measured], options.of(name))
            exact = np.ones(measured.sum(), bool) if form.censored is None else form.censored[measured] == 0
            if exact.all() or len(np.unique(runs.x[measured][exact], axis=0)) > 1:
                noise_var = None if noise_var is None else noise_var[exact]
                check_repeats(runs.x[measured][exact], column[measured][exact].to_frame(), noise_var)

    def _restored_results(
        self, y: pd.DataFrame, state: dict[str, Any], tensors: Tensors
    ) -> tuple[pd.DataFrame, ResultKind]:
        return response_table(y, y.index, gaps=True)[0], Numbers()
