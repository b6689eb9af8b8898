"""The engine "batched": chains that advance in step, so that one batched likelihood answers them all."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from pyro.ops.dual_averaging import DualAveraging

from .stage import Group, Stage, Target, Tick, Walk
from .transition import Asking, Point, first_step, transition


def walk_batched(target: Target, group: Group, stage: Stage, tick: Tick) -> list[Walk]:
    """An `Engine`."""
    origins, seeds = group
    finished = {}
    evaluations = Counter[int]()
    walks = [_walk(origins.shape[-1], stage, np.random.default_rng(seed), tick) for seed in seeds]
    asked = {chain: next(walk) for chain, walk in enumerate(walks)}
    while asked:
        white = torch.from_numpy(np.stack(list(asked.values())))
        values, gradients = target(origins[list(asked)] + stage.metric.shift(white))
        evaluations.update(asked.keys())
        for chain, *answer in zip(list(asked), values.tolist(), stage.metric.pull(gradients).numpy(), strict=True):
            try:
                asked[chain] = walks[chain].send((answer[0], answer[1]))
            except StopIteration as end:
                finished[chain] = replace(end.value, evaluations=evaluations[chain])
                del asked[chain]
    return [finished[chain] for chain in range(len(walks))]


def _walk(size: int, stage: Stage, generator: np.random.Generator, tick: Tick) -> Asking[Walk]:
    """One chain from the origin of the white coordinates."""
    potential, gradient = yield (origin := np.zeros(size))
    point = Point(origin, potential, gradient, origin)
    step = yield from first_step(point, generator)
    averaging = DualAveraging(prox_center=math.log(10 * step))
    paths = []
    for count in range(1, stage.tuning + stage.draws + 1):
        if stage.centres is not None:
            potential, gradient = yield (position := point.position + stage.jump(generator))
            if potential - point.potential < generator.exponential():
                point = Point(position, potential, gradient, origin)
        paths.append(path := (yield from transition(point, step, stage.max_depth, generator)))
        point = path.drawn
        if count <= stage.tuning:
            averaging.step(stage.target_accept - path.accepted / path.steps)
            step = math.exp(averaging.get_state()[count == stage.tuning])  # the latest, and at the end the average
        if tick:
            tick()
    kept = paths[stage.tuning :] or paths
    white = torch.from_numpy(np.array([path.drawn.position for path in kept]))
    gradients = torch.from_numpy(np.array([path.drawn.gradient for path in kept]))
    return Walk(white, gradients, [path.diverged for path in kept], step)
