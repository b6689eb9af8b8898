"""The flag or KEY=VALUE setting that stands for each of the library's options."""

import re

import click

_ROLE_FLAGS = (
    "target",
    "qualitative",
    "quantitative",
    "ignore",
    "level_case",
    "noise_column",
    "trials",
    "censored",
    "true_word",
)
_TABLE_FLAGS = ("separator", "decimal", "encoding", "sheet", "header_row", "data_row", "footer_rows", "names")
_FLAGS = (
    *_ROLE_FLAGS,
    *_TABLE_FLAGS,
    *("goal", "level", "response", "subject_to", "fixed", "pending", "repeats", "coverage", "seed", "device"),
    *("unknown", "noise_std", "discrepancy", "probability", "target_curve", "whole", "run", "time"),
)
_MODEL_SETTINGS = (
    *("kernel", "method", "inference", "correlation", "trend", "noise", "transform", "bounds", "outliers"),
    *(
        "likelihood",
        "fidelity",
        "related",
        "align",
        "effort",
        "random_state",
        "method_options",
        "inference_options",
        "curve_options",
    ),
)
_KEYS = {
    **{option: "--" + option.replace("_", "-") for option in _FLAGS},
    **{option: f"model.{option}" for option in _MODEL_SETTINGS},
    "backend": "model.method_options.backend",
    "designs": "qqgp design",
    "model": "model.curve",
    "noise_var": "--noise-column",
    "priors.theta": "model.inference_options.priors.theta",
    "times": "data.times",
}
_KEYS_IN_COMMAND: dict[str | None, dict[str, str]] = {
    "fit": {"device": "model.device"},
    "compare": {"device": "model.device", "models": "--models", "folds": "--folds"},
    "train": {
        **{option: f"data.{option}" for option in _ROLE_FLAGS},
        **{option: f"table.{option}" for option in _TABLE_FLAGS},
        "noise_var": "data.noise_column",
        "device": "model.device",
        "seed": "seed",
    },
    "run": {
        **{option: f"--{option}" for option in ("budget", "error", "record", "batch", "timeout", "template", "result")},
        "device": "model.device",
        "t": "data.times",
    },
    "optimum": {"include_noise": "--noise"},
    "propagate": {"level": "--coverage"},
    "calibrate": {"level": "--coverage", "draws": "calibrate.draws"},
}
_FLAGS_OF_COLUMNS = {"--target", "--qualitative", "--quantitative", "--ignore"}


def key_of(option: str) -> str | None:
    """The flag or key of an option in the command that is running, or None if it has none."""
    context = click.get_current_context(silent=True)
    command = context.find_root().invoked_subcommand if context else None
    if option == "kernel" and context and "qqgp.kernel" in context.meta:  # the command opens a model
        return "--kernel"
    return _KEYS_IN_COMMAND.get(command, {}).get(option, _KEYS.get(option))


def as_typed(option: str, value: object) -> str | None:
    """What to type to give an option this value. It is the command line's `Spelling`."""
    if value is False and option in ("whole", "refit"):
        return f"--no-{option}"
    key = key_of(option)
    if key is None or value is ...:
        return key
    if isinstance(value, dict):  # by response
        [(response, own)] = value.items()
        setting = f"{response}={_setting(own)}"
        if not key.startswith("--"):
            return _quoted(f"{key}={{{response}: {_setting(own)}}}" if "." in response else f"{key}.{setting}")
        return f"{key} {_quoted(setting)}"
    if not key.startswith("--"):
        return f"{key}={_setting(value)}"
    if value is True:
        return key
    if value is False and key == "--noise":
        return "--no-noise"
    if key in _FLAGS_OF_COLUMNS:
        return f"{key} {value!r}"  # a name may hold spaces or wildcards
    if isinstance(value, list):
        return f"{key} {','.join(map(str, value))}"
    return f"{key} {_quoted(str(value)) if key == '--true-word' else value}"


def _quoted(text: str) -> str:
    """As one word of a shell."""
    return text if re.fullmatch(r"[\w.=+-]+", text) else f'"{text}"'


def _setting(value: object) -> str:
    """A value as the right side of KEY=VALUE."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_setting, value))}]"
    return str(value)
