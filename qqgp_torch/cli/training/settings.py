"""The configuration of `qqgp train`: that of a fit, with where the runs come from and how the model is scored."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from ...errors import InputError, check_count
from ...tables import ReadOptions
from ...tables.runs import Roles
from ..config import Config, ModelConfig, assign, read_config, read_value, split_override, typed, with_folder
from .sweeps import combinations, swept_values

_OF_SIMULATORS = {"design": "maximin_lhd", "runs": 100, "tests": 1000}
_FOLDS = 5
_OF_OTHER_COMMANDS = ("search", "distributions", "propagate", "calibrate")


@dataclass
class TrainData(Roles):
    """The roles of columns, and the files: `path` has the runs to fit, and `test` any runs to score on."""

    path: str | None = None
    test: str | None = None


@dataclass
class TrainModel(ModelConfig):
    """A `random_state` of None follows `seed`."""

    random_state: int | None = None  # type: ignore[assignment]


@dataclass
class TrainConfig(Config):
    """One training run. What does not apply to its source of runs stays None, and the rest gets its default."""

    data: TrainData = field(default_factory=TrainData)
    model: TrainModel = field(default_factory=TrainModel)
    simulator: str | None = None
    simulator_options: dict[str, Any] = field(default_factory=dict)
    design: str | None = None
    runs: int | None = None
    tests: int | None = None
    folds: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if (self.simulator is None) == (self.data.path is None):
            raise InputError("Give one source of runs: simulator=NAME, or data.path=FILE with data.target=COLUMN.")
        if self.simulator is not None:
            of_tables = {"folds": self.folds, "space": self.space}
            of_tables |= {"data": self.data != TrainData() or None, "table": self.table != ReadOptions() or None}
            _refuse(of_tables, "a simulator, which has its own inputs and is scored on new runs")
            for name, default in _OF_SIMULATORS.items():
                if getattr(self, name) is None:
                    setattr(self, name, default)
        else:
            _refuse({name: getattr(self, name) for name in (*_OF_SIMULATORS, "simulator_options")}, "a table")
            if not self.data.target:
                raise InputError("Name the response with data.target=COLUMN.")
            if self.data.test is not None:
                _refuse({"folds": self.folds}, "a model that is scored on data.test")
            elif self.folds is None:
                self.folds = _FOLDS
        for name, least in (("seed", 0), ("runs", 1), ("tests", 1), ("folds", 2)):
            if getattr(self, name) is not None:
                check_count(f"The setting {name}", getattr(self, name), least)

    def document(self) -> dict[str, Any]:
        """Every setting that decides the run, with paths that hold in any folder, and with no host."""
        settings = {key: value for key, value in asdict(self).items() if key not in (*_OF_OTHER_COMMANDS, "cluster")}
        return with_folder(settings, os.getcwd())


def _refuse(settings: Mapping[str, Any], source: str) -> None:
    for key, value in settings.items():
        if value not in (None, {}):
            raise InputError(f"The setting {key} does not apply to {source}. Leave it out, or set {key}=null.")


def read_sweep(path: str | None, overrides: Sequence[str], multirun: bool) -> list[tuple[dict[str, str], TrainConfig]]:
    """For each run, the values of the keys that vary, and its whole configuration."""
    base = read_config(path)
    texts: dict[str, str] = {}
    for override in overrides:
        key, text = split_override(override)
        texts[_whole_key(key.lstrip("+"))] = text  # Hydra marks a key that the file lacks with +
    choices = {key: swept_values(key, text) if multirun else [text] for key, text in texts.items()}
    if len(choices.get("cluster", ())) > 1:
        raise InputError("A sweep runs on one cluster, so cluster cannot list several.")

    sweep = []
    for chosen in combinations(choices):
        settings = copy.deepcopy(base)
        for key, text in chosen.items():
            assign(settings, key, read_value(key, text))
        varying = {key: text for key, text in chosen.items() if len(choices[key]) > 1}
        sweep.append((varying, typed(TrainConfig, settings)))
    return sweep


def _whole_key(key: str) -> str:
    """`kernel` is short for `model.kernel`, and `target` for `data.target`."""
    for section, schema in (("", TrainConfig), ("model.", TrainModel), ("data.", TrainData)):
        if key.partition(".")[0] in {item.name for item in fields(schema)}:
            return section + key
    return key
