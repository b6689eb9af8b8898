"""Ways to choose a batch. Each takes a campaign and the rows made so far, and yields new rows, again and again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import qqgp_torch as qq

from ..peers.libraries.encoding import coded, factors
from ..study import Run
from ._campaigns import Campaign

Batches = Iterator[list[int]]


def random(campaign: Campaign, made: list[int], run: Run, seed: int) -> Batches:
    """The rows are in random order already."""
    while True:
        yield list(range(len(made), len(made) + run.batch))


def suggest(campaign: Campaign, made: list[int], run: Run, seed: int) -> Batches:
    X, Y = campaign.X, campaign.Y
    model = qq.Emulator(space=qq.Space.from_data(X), device=run.device, **run.options).fit(X.loc[made], Y.loc[made])
    aim: dict[str, Any] = {"goal": campaign.goals, "subject_to": [f"{k} <= {v}" for k, v in campaign.limits.items()]}
    while True:
        batch = list(qq.analysis.suggest(model, run.batch, candidates=X, seed=seed, **aim).index)
        yield batch
        model.update(X.loc[batch], Y.loc[batch])


def botorch(campaign: Campaign, made: list[int], run: Run, seed: int) -> Batches:
    """`MixedSingleTaskGP` with qLogNEI, or qLogNEHVI for two goals, picked greedily among the rows."""
    import torch
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MixedSingleTaskGP, ModelListGP
    from botorch.optim import optimize_acqf_discrete
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    x, places = torch.tensor(coded(campaign.X, campaign.X)), [list(campaign.X).index(k) for k in factors(campaign.X)]
    signs = np.r_[campaign.signs, -np.ones(campaign.Y.shape[1] - len(campaign.goals))]
    y, least = torch.tensor(campaign.Y.to_numpy() * signs), [-limit for limit in campaign.limits.values()]
    while True:
        models = [MixedSingleTaskGP(x[made], column[made, None], places) for column in y.T]
        for model in models:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(models) == 1:
            value: Any = qLogNoisyExpectedImprovement(models[0], x[made])
        else:
            value = qLogNoisyExpectedHypervolumeImprovement(
                ModelListGP(*models),
                least[:2],
                x[made],
                objective=IdentityMCMultiOutputObjective([0, 1]),
                constraints=[lambda draws: least[2] - draws[..., 2]],
                prune_baseline=True,
            )
        left = np.setdiff1d(np.arange(len(x)), made)
        chosen = optimize_acqf_discrete(value, run.batch, x[left], max_batch_size=512)[0]
        yield left[torch.cdist(chosen, x[left]).argmin(1).numpy()].tolist()


def baybe(campaign: Campaign, made: list[int], run: Run, seed: int) -> Batches:
    """Its default recommender. It takes no limit on a response, so a run that breaks one reports the goals' limits."""
    import torch
    from baybe import Campaign as Study
    from baybe.objectives import ParetoObjective
    from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    torch.manual_seed(seed)
    X, Y = campaign.X.astype(dict.fromkeys(factors(campaign.X), object)), campaign.Y[list(campaign.goals)].copy()
    for name, limit in campaign.limits.items():
        if name not in campaign.goals:
            Y.loc[campaign.Y[name] > limit] = Y.clip(lower=[campaign.limits[goal] for goal in campaign.goals], axis=1)
    kinds: Any = {
        name: CategoricalParameter if name in factors(campaign.X) else NumericalDiscreteParameter for name in X
    }
    space = SearchSpace.from_dataframe(X, [kind(name, tuple(X[name].unique())) for name, kind in kinds.items()])
    targets = [NumericalTarget(name, minimize=goal == "minimize") for name, goal in campaign.goals.items()]
    objective = targets[0].to_objective() if len(targets) == 1 else ParetoObjective(targets)
    study, batch = Study(space, objective, allow_recommending_already_measured=False), list(made)
    while True:
        study.add_measurements(X.join(Y).loc[batch])
        yield (batch := list(study.recommend(run.batch).index))
