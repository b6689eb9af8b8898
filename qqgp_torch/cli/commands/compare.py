"""`qqgp compare`."""

import warnings
from collections.abc import Sequence
from typing import Any

from ...errors import FitError, InputError, QQGPWarning
from ...tables import check_format, write_table
from ..outputs import check_output, check_plot, write_plot
from ..runs import read_fit_config, read_fit_runs
from ..terminal import say, show


def compare(
    runs: str,
    overrides: Sequence[str],
    models: Sequence[str],
    folds: int,
    seed: int,
    output: str | None,
    plot: str | None,
    config: str | None,
    **flags: Any,
) -> None:
    """Cross-validate the `models` on the table at `runs`, and print or write their scores."""
    settings = read_fit_config(config, flags, overrides)
    if settings.model.kernel != "auto":
        say(f"The names in --models take the place of the kernel {settings.model.kernel}.")
    if output is not None:
        check_format(output)
        check_output(output, runs, config)
    check_plot(plot, runs, config)
    table = read_fit_runs(runs, settings)
    if table.times is None and table.Y.shape[1] > 1:
        raise InputError("Compare one response at a time: name it with --target, and the others with --ignore.")

    from ...analysis.compare import comparison  # torch loads only once the files are known to be good
    from ..models import build_model

    given = table.curves or {"Y": table.Y, "t": table.times}
    base = build_model(settings, table.space, list(table.Y), curves=given["t"] is not None)
    base.set_params(cluster=None, progress=False)
    result = comparison.compare(
        table.X,
        given["Y"],
        models,
        folds=folds,
        base=base,
        t=given["t"],
        noise_var=table.noise_var,
        groups=table.groups,
        seed=seed,
        cluster=settings.cluster,
        progress=settings.model.progress,
    )
    if (result.table.error != "").all():
        raise FitError("No model could be scored.")
    for label, messages in result.warnings.items():
        if messages:
            more = f" There were {len(messages) - 1} more warnings." if len(messages) > 1 else ""
            warnings.warn(f"{label}, in a fold: {messages[0]}{more}", QQGPWarning, stacklevel=2)
    say(f"Each model was fitted {result.folds.nunique()} times, holding out whole {result.held_out}.")
    if output is None:
        shown = result.table.assign(error=result.table.error.str.replace(r"(?<=^.{57}).{4,}", "...", regex=True))
        show(shown.reset_index().to_string(index=False, float_format="{:.4g}".format))
    else:
        write_table(result.table.reset_index(), output)
    write_plot(result, plot)
