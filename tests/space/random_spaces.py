"""Random spaces with rules, each with a check of its runs that shares no code with the library."""

import numpy as np

from qqgp_torch import Range, Space

LEVELS = {"metal": ["iron", "tin", "zinc"], "coat": ["none", "wax"]}


def random_space(seed):
    """A space whose rules all hold at one hidden run, and a function that asserts them of a table."""
    rng = np.random.default_rng(seed)
    options, hidden = {}, {}
    for name in "abcde":
        low, step = float(rng.integers(1, 4)), float(rng.choice([0.1, 0.25, 1]))
        listed = sorted(rng.choice(np.arange(1, 40) / 4, 4, replace=False).tolist())
        options[name], hidden[name] = [
            ({"low": -low, "high": 5.0}, rng.uniform(0, 4)),
            ({"low": 1e-3, "high": 10.0, "log": True}, rng.uniform(0.1, 5)),
            ({"low": low, "high": low + 8 * step, "step": step, "log": bool(rng.random() < 0.3)}, low + 3 * step),
            ({"low": listed[0], "high": listed[-1], "values": listed}, listed[1]),
        ][0 if name == "a" else rng.integers(4)]
        if name in "de" and rng.random() < 0.6:
            options[name]["when"] = {"coat": ["wax"]} if name == "d" else {"metal": ["iron", "tin"]}
    rules = []
    for sign in rng.choice(["=", "<=", ">="], rng.integers(1, 3), replace=False):
        weights = {
            str(name): int(rng.choice([-2, -1, 1, 1, 3])) for name in rng.choice(list("abcde"), 3, replace=False)
        }
        rules.append((weights, sign, float(sum(weight * hidden[name] for name, weight in weights.items()))))
    forbidden = [{"metal": "zinc", "coat": "wax"}, {"metal": "tin", "coat": "none"}][: rng.integers(3)]
    if "values" in options["b"]:
        forbidden.append({"b": options["b"]["values"][0], "metal": "tin"})
    texts = [f"{' + '.join(f'{w}*{name}' for name, w in weights.items())} {sign} {to}" for weights, sign, to in rules]
    inputs = {name: Range(**given) for name, given in options.items()} | LEVELS | {"free": (0, 1)}

    def check(runs):
        for name, given in options.items():
            applies = np.ones(len(runs), bool)
            for switch, levels in given.get("when", {}).items():
                applies &= runs[switch].isin(levels).to_numpy()
            assert (runs[name].notna() == applies).all()
            values = runs[name][applies]
            assert values.between(given["low"], given["high"]).all()
            if "step" in given:
                assert values.isin([round(given["low"] + k * given["step"], 2) for k in range(9)]).all()
            assert "values" not in given or values.isin(given["values"]).all()
        for weights, sign, to in rules:
            excess = sum(weight * runs[name].fillna(0) for name, weight in weights.items()) - to
            assert ({"=": abs(excess), "<=": excess, ">=": -excess}[sign] < 1e-8).all()
        for ban in forbidden:
            assert not np.all([runs[name] == level for name, level in ban.items()], axis=0).any()

    return Space(inputs, constraints=texts, forbidden=forbidden), check
