"""The library's messages name options as Python spells them. The command line says what to type instead."""

import re
from collections.abc import Callable

_FLAGS = (
    "target|qualitative|quantitative|ignore|level_case|separator|decimal|encoding|sheet|header_row|data_row|"
    "footer_rows|names|level|response|goal|subject_to|fixed|pending|unknown|noise_std"
)


def _flag(match: re.Match[str]) -> str:
    return " ".join(["--" + match[1].replace("_", "-"), *match.groups()[1:]])


_SPELLINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"\b(kernel|method|inference|correlation|trend|noise|transform)='(\w+)'": r"model.\1=\2",
    r"\boutliers=(True|False)\b": lambda match: f"model.outliers={match[1].lower()}",
    r"\bbounds=\(([^(), ]*), ([^()]*)\)": r"model.bounds=[\1,\2]",
    r"\b(repeats|discrepancy)=True\b": r"--\1",
    r"\bdevice='cpu'": "--device cpu (for fit, model.device=cpu)",
    r"\bmodel='(\w+)'": r"model.curve=\1",
    r"\bbackend='(\w+)'": r"model.method_options.backend=\1",
    r"\bgoal='(\w+)'": r"--goal \1",
    rf"`({_FLAGS})`": _flag,
    r"\b(decimal|level_case)='(\w+)'": _flag,
    r"\b(header_row|data_row|footer_rows)=(\d+)": _flag,
    r"""(?<= )(target|qualitative|quantitative|ignore)=(?=['"])""": r"--\1 ",
    r"\bnames=\['a', 'b', 'c'\]": "--names a,b,c",
    r"`times`|(?<= )times(?==\[)": "data.times",
    r"the model's `noise`": "model.noise",
    r"qq\.NUTS\(\.\.\.\)": "model.inference_options",
    r"qq\.Lazy\(\.\.\.\)": "model.method_options",
    r"qq\.Prior\('(\w+)', ([^()]*)\)": r"[\1, \2]",
    r"\buse qq\.designs\b": "use qqgp design",
    r"fit\(X, y, noise_var=\.\.\.\)|(?<= or )noise_var(?=, not both)": "--noise-column",
}


def reworded(message: object) -> str:
    """The message, with each Python option written as a flag or a KEY=VALUE setting."""
    text = str(message)
    for python, command_line in _SPELLINGS.items():
        text = re.sub(python, command_line, text)
    return text
