"""A campaign with two fidelities, at the command line."""

import io

import numpy as np
import pandas as pd


def table(count, cells, seed):
    a = np.random.default_rng(seed).random(count).round(4)
    return pd.DataFrame({"a": a, "cells": cells, "drag": np.sin(7 * a) * (1 if cells == 32 else 2) + a * (cells != 32)})


def test_fit_predict_suggest_and_update(qqgp):
    runs = pd.concat([table(20, 32, 0), table(6, 256, 1)])
    runs.to_csv("runs.csv", index=False)
    fit = ("fit", "runs.csv", "--target", "drag", "-o", "m.qqgp", "model.kernel=ec")
    printed = qqgp(*fit, "model.fidelity.cells={32: 1, 256: 40}").stdout
    assert "from 6 runs" in printed and "The 20 runs at the fidelity '32'" in " ".join(printed.split())

    pd.DataFrame({"a": [0.5, 0.5], "cells": [32, 256]}).to_csv("both.csv", index=False)
    pd.DataFrame({"a": [0.5]}).to_csv("last.csv", index=False)
    both, last = (pd.read_csv(io.StringIO(qqgp("predict", "m.qqgp", name).stdout)) for name in ("both.csv", "last.csv"))
    np.testing.assert_allclose(
        [*both["mean"], *last["mean"]], np.sin(3.5) * np.array([1, 2, 2]) + [0, 0.5, 0.5], atol=0.05
    )

    suggested = pd.read_csv(io.StringIO(qqgp("suggest", "m.qqgp", "--runs", 2, "--fixed", "cells=32").stdout))
    assert list(suggested) == ["a", "cells"] and set(suggested.cells) == {32}
    pd.concat([runs, suggested.assign(drag=np.sin(7 * suggested.a))]).to_csv("runs.csv", index=False)
    assert "The 22 runs at the fidelity" in " ".join(qqgp("update", "m.qqgp", "runs.csv").stdout.split())
    assert "unknown level" in qqgp(*fit, "model.fidelity.cells=[32,128]", code=2).stderr
