"""What a container needs from the host, to read a file that changes or to open a device."""

import os
import re
import stat
from dataclasses import dataclass, field
from pathlib import Path

from dsprt.errors import InputError

_HOST = Path("/host")
"""A folder that would hide one of the container's own is mounted below this one instead."""
_SYSTEM_TREES = ("/bin", "/dev", "/etc", "/lib", "/lib64", "/proc", "/sbin", "/usr")
_SYSTEM_FOLDERS = ("/", "/home", "/home/dsprt", "/run", "/tmp", "/var")
_NOT_THE_HOSTS = re.compile(r"/proc/(\d+|self|thread-self|net|sys/net)/|/sys/(.*/)?net/")
"""Paths whose content depends on the process that reads them, or on its network."""
_USB_SERIAL_MAJORS = (166, 188)
_MAX_LINKS = 40
_USER = 1000
"""The user and the group that the image runs as."""


@dataclass
class ContainerAccess:
    mounts: dict[Path, Path] = field(default_factory=dict)
    """For each path in the container, the host's path that is mounted there, read-only."""
    volumes: list[str] = field(default_factory=list)
    devices: list[Path] = field(default_factory=list)
    device_rules: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add_fixed(self, path: Path) -> None:
        """Mount a folder, or a file that is read only once. Every container has /sys already."""
        if not path.is_relative_to("/sys"):
            self.mounts[path] = path

    def add_changing(self, path: Path) -> Path:
        """A file that may be replaced, or not be there yet. Returns its path in the container.

        A mount of the file itself would go on showing the old one, so its folder is mounted.
        """
        real = Path(os.path.realpath(path))
        if _NOT_THE_HOSTS.match(str(path)) or _NOT_THE_HOSTS.match(str(real)):
            raise InputError(
                f"In a container, {path} would tell of the container and not of this host. Copy it "
                "to an ordinary file every few seconds, or use `dsprt deploy systemd`."
            )
        if path.is_relative_to("/sys") or real.is_relative_to("/sys"):
            return path if path.is_relative_to("/sys") else real
        if path.is_char_device():
            self.add_device(path)
            return path
        if ".." in path.parts:
            path = Path(os.path.realpath(path.parent), path.name)
        folders = {*_folders_with_links(path), self._folder_to_mount(real)}
        for folder in sorted(filter(_is_closed, folders)):
            self.notes.append(f"user {_USER} cannot enter {folder}, as the container must.")
        if any(map(_is_system_folder, folders)):
            return self._add_elsewhere(path, real)
        for folder in sorted(folders):
            if folders.isdisjoint(folder.parents):
                self.add_fixed(folder)
        return path

    def _add_elsewhere(self, path: Path, real: Path) -> Path:
        # The files of /proc are never replaced, and no container should see all of the host's.
        is_alone = real.is_relative_to("/proc") or real.parent == Path("/")
        source = real if is_alone else self._folder_to_mount(real)
        self.mounts[_HOST / source.relative_to("/")] = source
        if real != path:
            self.notes.append(f"the container reads {real}, even if {path} later leads elsewhere.")
        if real.parent == Path("/"):
            self.notes.append(f"the container will not see a new {real}. Move it into a folder.")
        return _HOST / real.relative_to("/")

    def _folder_to_mount(self, file: Path) -> Path:
        """The folder to mount for a file: its own folder, if that exists.

        Otherwise it is the nearest folder above that exists, unless that is a system folder or lies
        directly under the root. In that case the user is told to make the file's folder.
        """
        existing = next(folder for folder in file.parents if os.path.isdir(folder))  # noqa: PTH112
        if existing == file.parent or (len(existing.parts) > 2 and not _is_system_folder(existing)):
            return existing
        self.notes.append(f"make the folder {file.parent} before you start the containers.")
        return file.parent

    def add_address(self, key: str, address: str) -> None:
        """Note a host's name that means something else in a container. It may hold secrets."""
        host = re.split("[/?]", address.split("://")[-1])[0].rpartition("@")[2].lower()
        if re.fullmatch(r"(localhost|127\.[\d.]+|\[::1\])(:\d+)?", host):
            problem = "localhost, which in a container is the container itself"
        elif re.search(r"\.local\.?(:\d+)?$", host):
            problem = "a .local name, which a container cannot look up"
        else:
            return
        self.notes.append(f"{key} has {problem}. Give the host's address on the network.")

    def add_device(self, path: Path) -> None:
        """Give the container access to a device.

        A link such as /dev/serial/by-path/... is kept, since Docker follows it at each start.
        """
        status = path.stat() if path.exists() else None
        if not status:
            self.notes.append(f"{path} is not there. The container cannot start until it is.")
        elif status.st_gid:
            self.groups.append(str(status.st_gid))
        if ":" not in str(path):
            self.devices.append(path)
            return
        # No form of `devices` takes a colon in both versions of Compose, but a mount does. The rule
        # covers the whole class of device, because its number may change when it is plugged in.
        self.mounts[path] = path
        kind = "b" if path.is_block_device() else "c"
        majors = [os.major(status.st_rdev)] if status else _USB_SERIAL_MAJORS
        self.device_rules += [f"{kind} {major}:* rw" for major in majors]


def _is_system_folder(folder: Path) -> bool:
    return str(folder) in _SYSTEM_FOLDERS or any(map(folder.is_relative_to, _SYSTEM_TREES))


def _is_closed(folder: Path) -> bool:
    """Whether the container's user lacks the permission to enter this folder."""
    try:
        status = folder.stat()
    except OSError:
        return False
    if status.st_uid == _USER:
        return not status.st_mode & stat.S_IXUSR
    if status.st_gid == _USER:
        return not status.st_mode & stat.S_IXGRP
    return not status.st_mode & stat.S_IXOTH


def _folders_with_links(path: Path) -> list[Path]:
    """The folder of each symbolic link on the way to the file. A link can be replaced too."""
    folders: list[Path] = []
    while len(folders) < _MAX_LINKS:
        link = next(filter(os.path.islink, [*reversed(path.parents), path]), None)
        if not link:
            break
        folders.append(link.parent)
        path = Path(os.path.normpath(link.parent / link.readlink() / path.relative_to(link)))
    return folders
