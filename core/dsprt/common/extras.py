"""Optional packages."""

import shlex
import sys
from importlib.util import find_spec

from dsprt.errors import InputError

_MODULES = {
    "plot": ["matplotlib", "jinja2"],
    "web": ["aiohttp", "plotly"],
    "dask": ["distributed"],
    "serial": ["serial"],
    "mqtt": ["paho"],
    "notify": ["apprise"],
}


def require(extra: str, for_what: str) -> None:
    """Raise InputError, saying how to install an extra, unless it is there."""
    if not all(map(find_spec, _MODULES[extra])):
        command = install_command(extra)
        raise InputError(f"{for_what} needs the {extra} extra. Install it with: {command}")


def install_command(extra: str) -> str:
    """It names this Python, where pip keeps the dsprt that is there and adds only the extra."""
    return f'{shlex.quote(sys.executable)} -m pip install "dsprt[{extra}]"'
