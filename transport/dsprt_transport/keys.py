"""CURVE keys. A folder lists everyone's public key, and holds the secret keys of one host."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import msgspec
import zmq

from dsprt.errors import InputError
from dsprt.inputs.text.encodings import read_text
from dsprt.inputs.text.spelling import composed, spelt_as
from dsprt.outputs.wire.parties import COORDINATOR, SINK, node_holder

PUBLIC_FILE = "public.json"

_Z85 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9A-Za-z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}\Z")]
_MAX_BYTES = 2**20
_LONG_STEM_CHARS, _KEPT_STEM_CHARS = 200, 180
"""A long stem is cut and given a checksum, since a file's name may have only 255 bytes."""


def all_holders(ids: Iterable[str]) -> list[str]:
    return [COORDINATOR, SINK, *map(node_holder, ids)]


def file_stem(holder: str) -> str:
    """A name that is safe as a file's, whatever the node's id.

    >>> file_stem("node a/b")
    'node-a%2Fb'
    """
    stem = quote(holder.replace(" ", "-", 1), safe="")
    if len(stem) < _LONG_STEM_CHARS:
        return stem
    return f"{stem[:_KEPT_STEM_CHARS]}-{zlib.crc32(stem.encode()):x}"


def secret_file(folder: Path, holder: str) -> Path:
    return folder / f"{file_stem(holder)}.secret"


def make_keys(folder: Path, holders: Iterable[str], renewed: Iterable[str] = ()) -> list[str]:
    """Make a key for each holder that has none, or is `renewed`. Returns those holders."""
    public = read_public(folder) if (folder / PUBLIC_FILE).exists() else {}
    for holder in renewed:
        public.pop(spelt_as(holder, public), None)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    new = [holder for holder in holders if spelt_as(holder, public) not in public]
    for holder in new:
        key, secret = zmq.curve_keypair()
        _write_secret(secret_file(folder, holder), secret)
        public[holder] = key.decode()
    _write_public(folder, public)
    return new


def copy_keys(source: Path, target: Path, holders: Iterable[str], known: Iterable[str]) -> None:
    """Only these holders' secrets, and the public keys of the `known` ones: no other gets in."""
    target.mkdir(mode=0o700, parents=True)
    public = read_public(source)
    _write_public(
        target, {name: public[name] for name in (spelt_as(holder, public) for holder in known)}
    )
    for holder in holders:
        keyring = Keyring(source, holder)
        _write_secret(target / keyring.secret_path.name, keyring.secret)


def read_public(folder: Path) -> dict[str, str]:
    path = folder / PUBLIC_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no {PUBLIC_FILE}. Make keys with `dsprt keys`.")
    try:
        return msgspec.json.decode(read_text(path, _MAX_BYTES), type=dict[str, _Z85])
    except msgspec.MsgspecError as error:
        raise InputError(f"{path} is not a list of public keys: {error}.") from None


def _write_public(folder: Path, public: dict[str, str]) -> None:
    (folder / PUBLIC_FILE).write_bytes(msgspec.json.format(msgspec.json.encode(public)) + b"\n")


def _write_secret(path: Path, secret: bytes) -> None:
    path.unlink(missing_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(secret + b"\n")


class Keyring:
    """One process's own secret key, and everyone's public keys."""

    def __init__(self, folder: Path, holder: str) -> None:
        """Raises InputError."""
        self._folder = folder
        self._public = read_public(folder)
        self.secret_path = path = secret_file(folder, spelt_as(holder, self._public))
        if not path.is_file():
            raise InputError(f"{path} is missing: {holder} has no secret key here. Copy it over.")
        if path.stat().st_mode & 0o077:
            raise InputError(f"Other users can read {path}. Run: chmod 600 {path}")
        try:
            self.secret = msgspec.convert(read_text(path, _MAX_BYTES).strip(), _Z85).encode()
            self.own_public: bytes = zmq.curve_public(self.secret)
        except (msgspec.ValidationError, zmq.ZMQError):
            raise InputError(f"{path} is not a secret key. Copy it over again.") from None
        self._holders = {key.encode(): composed(name) for name, key in self._public.items()}

    def public(self, holder: str) -> bytes:
        holder = spelt_as(holder, self._public)
        if holder not in self._public:
            path = self._folder / PUBLIC_FILE
            raise InputError(f"{path} lists no key for {holder}. Copy the newest one over.")
        return self._public[holder].encode()

    def holder_of(self, key: bytes) -> str | None:
        return self._holders.get(key)
