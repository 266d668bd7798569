"""How a scenario names a plug-in, and where its file is. Nothing is loaded here."""

import re
from pathlib import Path

_MODULE_AND_NAME = re.compile(r"[\w-]+(\.[\w-]+)*:\w+")


def is_module_and_name(name: str) -> bool:
    return len(name) <= 200 and _MODULE_AND_NAME.fullmatch(name) is not None


def file_beside(name: str, folder: Path | None) -> Path | None:
    """The Python file in this folder that MODULE:NAME means, if there is one."""
    if not (folder and is_module_and_name(name)):
        return None
    module = name.partition(":")[0].removesuffix(".py")
    file = folder.joinpath(*module.split(".")).with_suffix(".py")
    return file if file.is_file() else None
