"""`qqgp predict` from a CSV file to a CSV file, on a table and on one ten times as long. Start-up is not counted."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import qqgp_torch as qq
from qqgp_torch.cli import main

from .. import Profiles, Run, Study, side_by_side
from ._speed import mixed_table


def measure(run: Run) -> dict[str, float]:
    space, X, y = mixed_table(run.n, 3, run.seed)
    sizes = {"warm_up": 100, "short": run.rows, "long": 10 * run.rows}
    with TemporaryDirectory() as name:
        folder = Path(name)
        qq.Emulator(kernel=run.kernel, space=space, device=run.device).fit(X, y).save(folder / "model.qqgp")
        for size, rows in sizes.items():
            mixed_table(rows, 3, run.seed + 1)[1].to_csv(folder / f"{size}.csv", index=False)
        calls = {size: partial(_predict, folder, size, run.device) for size in sizes}
        seconds = side_by_side(calls, repeats=run.repeats, warm_up=False)
    times = {"seconds": seconds["short"], "tenfold_seconds": seconds["long"]}
    return {"rows": run.rows, **times, "ratio": seconds["long"] / seconds["short"]}


def _predict(folder: Path, size: str, device: str) -> None:
    files = [folder / "model.qqgp", folder / f"{size}.csv", "-o", folder / "out.csv"]
    try:
        main(["predict", *map(str, files), "--device", device])
    except SystemExit as end:
        if end.code:
            raise RuntimeError(f"qqgp predict ended with code {end.code}.") from None


STUDY = Study(
    title="Reading and predicting 1,000,000 rows against 100,000",
    settings={
        "rows": Profiles(100, 100_000, 100_000),
        "n": Profiles(30, 100, 100),
        "kernel": "ezgp",
        "repeats": Profiles(1, 1, 3),
    },
    measure=measure,
    timed=True,
)
