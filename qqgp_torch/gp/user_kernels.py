"""A user's own kernel, named by its import path.

Only what the user typed comes here. A model file never does, because opening one must run no code.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import module_from_spec, spec_from_loader
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from ..kernels.base import MixedKernel
from ..kernels.foreign import Kernel
from ..space.space import Space

_FORMS = "Write package.module:name or path/to/file.py:name."


def is_kernel_path(text: object) -> bool:
    """Whether `text` is meant as an import path, and not as the name of a built-in kernel. It imports nothing."""
    return isinstance(text, str) and (":" in text or text.endswith(".py"))


def kernel_from_path(text: str) -> ImportedKernel:
    """Import a kernel of your own, as `model.kernel=` does on the command line. This runs the module's code.

    Args:
        text: "package.module:name" or "path/to/file.py:name". The name is that of a function from the `Space` to a
            GPyTorch kernel, or of a `MixedKernel` subclass. A class is given the number of quantitative inputs and the
            level counts, or the `Space` if its first argument is called `space`.

    Returns:
        A function of the `Space`, which `Emulator(kernel=...)` and `load(kernel=...)` take.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernel_from_path("qqgp_torch.kernels:EEzGPKernel")
        >>> X, y = qq.simulators.qian().sample(16)
        >>> qq.Emulator(kernel=kernel).fit(X, y).predict(X[:3]).shape
        (3,)
    """
    kernel = ImportedKernel(*_address(text))
    kernel.maker()
    return kernel


def from_path(text: str) -> Any:
    """Whatever an import path names, be it a kernel or not."""
    return _member(*_address(text))


def _address(text: str) -> tuple[str, str]:
    source, _, name = text.rpartition(":")  # the last colon, as a Windows path has one of its own
    if not source or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"The kernel {text!r} does not say which class or function to use. {_FORMS}", option="kernel")
    return os.path.abspath(os.path.expanduser(source)) if source.endswith(".py") else source, name


@dataclass(frozen=True)
class ImportedKernel:
    """A function of the `Space` that is held as its address, so that it can be sent to another process.

    Attributes:
        source: A module's dotted name, or a file's absolute path.
        name: The class or function in it.
    """

    source: str
    name: str

    def __str__(self) -> str:
        return f"{self.source}:{self.name}"

    def __call__(self, space: Space) -> Kernel:
        maker = self.maker()
        arguments = (space,) if _takes_space(maker) else (space.n_quantitative, space.level_counts)
        try:
            return maker(*arguments)
        except Exception as error:
            raise InputError(f"The kernel {self} could not be made. {_cause(error)}", option="kernel") from error

    def code(self) -> bytes:
        """The content of its module's file, if it has one."""
        path = getattr(_module(self.source), "__file__", None)
        return Path(path).read_bytes() if path and os.path.isfile(path) else b""

    def maker(self) -> Any:
        """The class or function itself."""
        maker = _member(self.source, self.name)
        if isinstance(maker, Kernel) or not callable(maker):
            wrong = f"a {type(maker).__name__} object"
        elif inspect.isclass(maker) and not issubclass(maker, MixedKernel) and not _takes_space(maker):
            wrong = "a class that knows nothing of the inputs"
        else:
            return maker
        message = f"{self} is {wrong}. Name a MixedKernel subclass, or a function from the Space to a GPyTorch kernel."
        raise InputError(message, option="kernel")


def _module(source: str) -> ModuleType:
    return _import_file(Path(source)) if source.endswith(".py") else _import_dotted(source)


def _member(source: str, name: str) -> Any:
    module = _module(source)
    try:
        return attrgetter(name)(module)
    except AttributeError:
        defined = ", ".join(_defined_in(module)) or "no class or function"
        raise InputError(f"{source} has no {name!r}. It defines {defined}.", option="kernel") from None


def _takes_space(maker: Any) -> bool:
    return not inspect.isclass(maker) or list(inspect.signature(maker.__init__).parameters)[1:2] == ["space"]


def _defined_in(module: ModuleType) -> list[str]:
    members = inspect.getmembers(module, lambda item: inspect.isclass(item) or inspect.isfunction(item))
    return [name for name, item in members if item.__module__.startswith(module.__name__) and name[0] != "_"]


def _import_dotted(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a module's name nor a .py file. {_FORMS}", option="kernel")
    try:
        with _also_searching(Path.cwd()):  # Python leaves it out for an installed command
            return import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            message = f"There is no module {name!r} among the installed packages or in this folder. {_FORMS}"
            raise InputError(message, option="kernel") from None
        raise InputError(f"Importing {name} failed. {_cause(error)}", option="kernel") from error


def _import_file(path: Path) -> ModuleType:
    """A file is run once for each content that it has had, so an edit takes effect in a running program."""
    try:
        code = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the kernel's file {path}: {error.strerror}.", option="kernel") from None
    name = "qqgp_user_kernel_" + hashlib.sha256(os.fsencode(path) + code).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    spec = spec_from_loader(name, None, origin=str(path))
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    module.__file__ = str(path)
    try:
        with _also_searching(path.parent):
            exec(compile(code, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise InputError(f"Importing {path} failed. {_cause(error)}", option="kernel") from error
    with suppress(ImportError):  # cloudpickle comes with Dask, whose workers could not import this name
        import_module("cloudpickle").register_pickle_by_value(module)
    return module


@contextmanager
def _also_searching(folder: Path) -> Iterator[None]:
    """Let imports find this folder's modules, after the installed ones."""
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.reverse()
        sys.path.remove(str(folder))
        sys.path.reverse()


def _cause(error: BaseException) -> str:
    """An error in the user's code, with the first line of that code that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename != __file__ and "importlib" not in frame.filename]
    where = f" ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{where}"
