"""Small tables with a cheap and a costly level."""

import numpy as np
import pandas as pd

MESH = {"mesh": ["coarse", "fine"]}


def rows(count, seed):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.random((count, 2)), columns=["a", "b"])
    return X.assign(kind=generator.permutation(np.resize(["p", "q"], count)))


def cheap(X):
    return (np.sin(6 * X.a) + 2 * (X.b - 0.3) ** 2 + 0.6 * (X.kind == "q")).to_numpy()


def costly(X):
    return 30 * cheap(X) + 5 * X.b.to_numpy() + 100


def stacked(counts=(45, 9), functions=(cheap, costly), levels=("coarse", "fine"), seed=0):
    """Designs that are not nested, with the levels in a random order."""
    tables = [
        rows(count, seed + k).assign(mesh=level) for k, (count, level) in enumerate(zip(counts, levels, strict=True))
    ]
    y = np.concatenate([function(table) for function, table in zip(functions, tables, strict=True)])
    order = np.random.default_rng(seed).permutation(len(y))
    return pd.concat(tables, ignore_index=True).iloc[order].reset_index(drop=True), y[order]


def error(predicted, truth):
    return np.sqrt(np.mean(np.square(predicted - truth))) / truth.std()


NEW = rows(200, 99)
