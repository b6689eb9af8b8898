"""A command as the simulator."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, listing, mention
from . import processes
from .attempts import timed_out
from .printed import printed_result
from .results import NoResult, RunResult, result_cells

_MOST_BYTES = 2**23  # read from the end of an output
_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
# In a session of its own a process gets no signal from the terminal, and can be ended with all that it started.
_APART: dict[str, Any] = {"creationflags": 0x200} if sys.platform == "win32" else {"start_new_session": True}


class CommandCall:
    """An `Attempt` that starts a program, with no shell. Use it in a `with`, at whose end no run is left going.

    `{name}` in a word of the command or in a template stands for that input, and all other braces stay. The program
    also gets the inputs as JSON on its standard input.

    Args:
        words: The program and its arguments.
        inputs: The names of the inputs.
        templates: Files to fill in and to put in each run's folder.
        folder: Where each run gets a folder to work in. Without it, runs work in the present folder.
        result: The file in a run's folder that holds its result, in place of standard output.
        responses: The names of the responses, if they are known.
    """

    def __init__(
        self,
        words: Sequence[str],
        inputs: Sequence[str],
        *,
        templates: Sequence[str] = (),
        folder: Path | None = None,
        result: str | None = None,
        responses: Sequence[str] = (),
        timeout: float | None = None,
        times: np.ndarray | None = None,
    ) -> None:
        self.folder = folder and folder.absolute()
        self.result = result
        self.responses = responses
        self.timeout = timeout
        self.times = times
        self._placeholder = re.compile(r"\{(" + "|".join(map(re.escape, inputs)) + r")\}")
        self._templates = _read_templates(templates)
        if result is not None and (Path(result).is_absolute() or ".." in Path(result).parts):
            message = f"{mention('result')} must name a file within a run's folder, so that no two runs share it."
            raise InputError(message, option="result")
        self._words = [_program(words[0]), *map(self._from_any_folder, words[1:])]
        texts = [*words[1:], *(text for text, _ in self._templates.values())]
        self.placed = {name for text in texts for name in self._placeholder.findall(text)}
        if self.placed and (missing := [f"{{{name}}}" for name in inputs if name not in self.placed]):
            raise InputError(f"Neither the command nor a template has {listing(missing)}, so no run would get it.")
        self._lock = threading.Lock()
        self._guard: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> CommandCall:
        script = [sys.executable, "-P", processes.__file__]
        self._guard = subprocess.Popen(script, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0, **_APART)
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            guard, self._guard = self._guard, None
        if guard is not None:
            guard.communicate()

    def __call__(self, number: int, inputs: dict[str, Any]) -> RunResult:
        try:
            with self._own_folder(number) as folder:
                for name, (text, source) in self._templates.items():
                    (folder / name).write_bytes(self._filled(text, inputs).encode(errors="surrogateescape"))
                    (folder / name).chmod(source.stat().st_mode | 0o600)
                (folder / "inputs.json").write_text(json.dumps(inputs) + "\n")
                return self._outcome(self._exit_code(folder, inputs), folder, inputs)
        except OSError as error:  # a full disk, or a file that is no program, says nothing about these inputs
            where = f" {error.filename}:" if error.filename else ""
            raise InputError(f"Cannot start run {number}:{where} {error.strerror or error}.") from error

    def _exit_code(self, folder: Path, inputs: Mapping[str, Any]) -> int | None:
        """Make the run, whose streams are files in the folder. None stands for a run that passed its time limit."""
        words = [self._words[0], *(self._filled(word, inputs) for word in self._words[1:])]
        with ExitStack() as files, self._lock:
            if self._guard is None:
                raise InputError("The loop has ended.")
            process = subprocess.Popen(
                words,
                cwd=folder if self.folder else None,
                stdin=files.enter_context((folder / "inputs.json").open("rb")),
                stdout=files.enter_context((folder / "stdout.txt").open("wb")),
                stderr=files.enter_context((folder / "stderr.txt").open("wb")),
                **_APART,
            )
            self._tell_guard(f"+{process.pid}")
        try:
            return process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if process.poll() is None:
                processes.end_processes([process.pid])
                process.wait()
            with self._lock:
                self._tell_guard(f"-{process.pid}")

    def _tell_guard(self, line: str) -> None:
        if self._guard is not None and self._guard.stdin is not None:
            with suppress(OSError):
                self._guard.stdin.write(f"{line}\n".encode())

    def _outcome(self, code: int | None, folder: Path, inputs: Mapping[str, Any]) -> RunResult:
        if code is None:
            return timed_out(self.timeout or 0)
        if code != 0:
            said = (_tail(folder / "stderr.txt").strip() or _tail(folder / "stdout.txt").strip()).rpartition("\n")[2]
            ending = f"Exit code {code}" if code > 0 else f"Ended by signal {-code}"
            return RunResult.failed(f"{ending}: {said}" if said else f"{ending}.")
        source = folder / (self.result or "stdout.txt")
        if not source.is_file():
            return RunResult.failed(f"The command wrote no file {self.result}.")
        try:
            return RunResult(result_cells(printed_result(_tail(source), self.responses), self.times, inputs))
        except NoResult as error:
            return RunResult.failed(str(error))

    @contextmanager
    def _own_folder(self, number: int) -> Iterator[Path]:
        """An empty one. That of an earlier try is set aside, so that its files are neither read nor lost."""
        if self.folder is None:
            with tempfile.TemporaryDirectory(prefix="qqgp-", ignore_cleanup_errors=True) as temporary:
                yield Path(temporary)
            return
        folder = self.folder / f"run-{number:04d}"
        aside, tries = folder, 0
        while aside.exists():
            tries += 1
            aside = folder.with_name(f"{folder.name}.earlier-{tries}")
        if tries:
            folder.rename(aside)
        folder.mkdir(parents=True)
        yield folder

    def _filled(self, text: str, inputs: Mapping[str, Any]) -> str:
        """In one pass, so that a level which looks like a placeholder stays as it is."""
        return self._placeholder.sub(lambda match: "" if inputs[match[1]] is None else str(inputs[match[1]]), text)

    def _from_any_folder(self, word: str) -> str:
        """A word that names a file here, such as a script, must still do so in a run's folder."""
        is_own = os.path.normpath(word) in (*self._templates, "inputs.json", os.path.normpath(self.result or "."))
        return os.path.abspath(word) if self.folder and not is_own and os.path.isfile(word) else word


def _program(word: str) -> str:
    found = shutil.which(word)
    if found is not None:
        return os.path.abspath(found)
    if os.path.isfile(word):
        raise InputError(f"Cannot start {word!r}. Make it executable and give its path, or name an interpreter.")
    hint = " No shell reads the command, so put no quotes around the whole of it." if " " in word else ""
    raise InputError(f"There is no program {word!r}.{hint}")


def _read_templates(paths: Sequence[str]) -> dict[str, tuple[str, Path]]:
    """By the name that it has in a run's folder, each one's text and path. Bytes that are not UTF-8 are kept."""
    templates: dict[str, tuple[str, Path]] = {}
    for path in map(Path, paths):
        name = path.stem if path.suffix in _TEMPLATE_SUFFIXES else path.name
        if name in (*templates, "inputs.json", "stdout.txt", "stderr.txt"):
            raise InputError(f"A run's folder has another file {name!r}. Rename {path}.", option="template")
        try:
            templates[name] = path.read_bytes().decode(errors="surrogateescape"), path.absolute()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.", option="template") from None
    return templates


def _tail(path: Path) -> str:
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - _MOST_BYTES, 0))
        return stream.read().decode("utf-8-sig", errors="replace")
