"""Find a plug-in's class, and say where in its code something went wrong."""

import os
import re
import sys
import traceback
import zlib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from dsprt.errors import PluginError, suggestion
from dsprt.inputs.scenario.plugin_names import file_beside, is_module_and_name
from dsprt.inputs.scenario.python_objects import given_class
from dsprt.limits import MAX_SCENARIO_BYTES

_THIS_PROCESS = os.urandom(4).hex()
"""A given class has no file to compare, so no other process takes one for the same."""


@dataclass(frozen=True)
class Role:
    key: str
    base: type
    methods: tuple[str, ...]
    """Those that a plug-in must define."""
    group: str
    """Of its entry points."""
    built_in: tuple[str, ...]


@dataclass(frozen=True)
class Plugin:
    name: str
    code: Any
    digest: str
    """Of the file that defines it, whatever its line endings."""
    file: Path | None
    """If it lies beside the scenario, and is not installed."""

    def failure(self, error: BaseException) -> PluginError:
        """The error that users see, if the plug-in has raised this one."""
        return _failure(self.name, error)


def load_plugin(name: str, role: Role, folder: Path | None) -> Plugin:
    """`name` is MODULE:NAME, or that of an entry point or a given class. Raises PluginError."""
    given = given_class(name)
    if given:
        if not issubclass(given, role.base):
            base = role.base.__name__
            raise PluginError(
                f"{role.key}: the class {given.__name__} must derive from dsprt.{base}."
            )
        _check_methods(name, given, role)
        return Plugin(name, given, f"{_THIS_PROCESS}{id(given):x}", None)
    target = name if is_module_and_name(name) else _entry_point(name, role)
    module_name, _, class_name = target.partition(":")
    file = file_beside(name, folder)
    try:
        module = _run_file(file) if file else import_module(module_name)
    except ModuleNotFoundError as error:
        if file or not f"{module_name}.".startswith(f"{error.name}."):
            raise _failure(name, error) from error
        where = f"{module_name.removesuffix('.py')}.py in {folder or 'the working folder'}"
        raise PluginError(
            f'{role.key} = "{name}": there is no file {where}, and no such module is installed.'
        ) from None
    except (Exception, SystemExit) as error:
        raise _failure(name, error) from error
    code = getattr(module, class_name, None)
    if not (isinstance(code, type) and issubclass(code, role.base) and code is not role.base):
        others = [
            key
            for key, value in vars(module).items()
            if isinstance(value, type) and issubclass(value, role.base) and value is not role.base
        ]
        raise PluginError(
            f'{role.key} = "{name}": {module_name} has no class {class_name} that derives from '
            f"dsprt.{role.base.__name__}."
            + (f" {suggestion(class_name, others)}" if others else "")
        )
    _check_methods(name, code, role)
    defining = getattr(sys.modules.get(code.__module__), "__file__", None)
    files = dict.fromkeys(filter(None, [module.__file__, defining]))
    return Plugin(name, code, _digest(b"".join(Path(each).read_bytes() for each in files)), file)


def _check_methods(name: str, code: type, role: Role) -> None:
    for method in role.methods:
        if getattr(code, method) is getattr(role.base, method):
            raise PluginError(f"Plug-in {name} lacks the method {method}.")


def _entry_point(name: str, role: Role) -> str:
    from importlib.metadata import entry_points

    installed = entry_points(group=role.group)
    if name not in installed.names:
        hint = suggestion(name, [*role.built_in, *sorted(installed.names)])
        raise PluginError(f'{role.key} = "{name[:80]}": {hint} Name a plug-in as MODULE:NAME.')
    return f"{installed[name].module}:{installed[name].attr}"


def _run_file(file: Path) -> ModuleType:
    """Each version of a file is a module of its own, so a notebook sees an edit at once."""
    if file.stat().st_size > MAX_SCENARIO_BYTES:
        raise PluginError(f"{file} is larger than the limit, {MAX_SCENARIO_BYTES // 2**20} MiB.")
    source = file.read_bytes()
    name = f"dsprt_plugin_{_digest(bytes(file) + source)}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file)
        try:
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _digest(source: bytes) -> str:
    """It tells versions apart. hashlib would load OpenSSL, which costs each node 4 MB."""
    source = source.replace(b"\r\n", b"\n")
    return f"{zlib.crc32(source):08x}{zlib.adler32(source):08x}"


_HINTS = {
    r"ValueError: The truth value of an array": "These are arrays: use np.where in place of if.",
    r"AttributeError: .* has no attribute 'node'": "Call super().__init__(node) in __init__.",
    r"KeyError: \d+$": "If that is a neighbour: `heard` lacks those whose message was lost.",
    r"KeyError: '": "If that is a model's parameter, give it in both model.h0 and model.h1.",
}
"""The usual causes of errors whose own words do not name them."""


def _failure(name: str, error: BaseException) -> PluginError:
    if isinstance(error, PluginError):
        return error
    ours = str(Path(__file__).parents[2])
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames if not f.filename.startswith((f"{ours}/", "<frozen"))]
    where = ""
    if theirs and not isinstance(error, SyntaxError):
        last = [frame for frame in theirs if frame.filename == theirs[0].filename][-1]
        where = f", in {last.name} ({Path(last.filename).name}, line {last.lineno})"
    text = f"{type(error).__name__}: {error}"
    hint = next((f" {hint}" for pattern, hint in _HINTS.items() if re.match(pattern, text)), "")
    return PluginError(
        f"Plug-in {name} raised {type(error).__name__}: {str(error)[:300]}{where}.{hint}"
    )
