"""The library's messages name options as Python spells them. The command line says what to type instead."""

import re

_SPELLINGS = {
    r"\b(method|inference|correlation|trend|noise|transform)='(\w+)'": r"model.\1=\2",
    r"\bmodel='(\w+)'": r"model.curve=\1",
    r"\bbackend='(\w+)'": r"model.method_options.backend=\1",
    r"\bgoal='(\w+)'": r"--goal \1",
    r"`(qualitative|level|response)`": r"--\1",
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
