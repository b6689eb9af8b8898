"""A training script with a YAML configuration: python train.py [KEY=VALUE ...], as in model.kernel=lvgp runs=60."""

import sys
from pathlib import Path

from omegaconf import OmegaConf

import qqgp_torch as qq

config = OmegaConf.load(Path(__file__).with_suffix(".yaml"))
OmegaConf.set_struct(config, True)  # so that a misspelt key is an error
config = OmegaConf.merge(config, OmegaConf.from_dotlist(sys.argv[1:]))

simulator = getattr(qq.simulators, config.simulator)()
X = qq.designs.KINDS[config.design](simulator.space, config.runs, seed=config.seed)
model = qq.Emulator(space=simulator.space, random_state=config.seed, **config.model).fit(X, simulator(X))
model.save(config.output, metadata={"config": OmegaConf.to_container(config)})

print(model.summary())
print(f"\nR² on {config.tests} new runs: {model.score(*simulator.sample(config.tests, seed=config.seed + 1)):.4f}")
qq.analysis.leave_one_out(model).plot().figure.savefig("train.png", dpi=110)
