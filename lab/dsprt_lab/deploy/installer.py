"""One shell script that holds a host's folder, and puts it in place of any earlier one."""

import base64
import io
import tarfile
from pathlib import Path

SITE = "/opt/dsprt/site"
# The braces make the shell read all of it first, since it may come on standard input.
_SCRIPT = """\
#!/bin/sh
# Written by `dsprt deploy systemd`. Run it as root on its host. It holds that host's secret keys.
{{
set -eu
if [ ! -x /opt/dsprt/venv/bin/dsprt ]; then
  echo "dsprt is not installed in /opt/dsprt/venv on this host. Install it there first." >&2
  exit 1
fi
new=$(mktemp -d)
trap 'rm -rf "$new"' EXIT
base64 -d <<'END' | tar -xzf - -C "$new"
{archive}END

id dsprt >/dev/null 2>&1 || useradd --system dsprt
for group in dialout gpio i2c spi audio video; do
  if getent group $group >/dev/null; then usermod -aG $group dsprt; fi
done

# Remove the units that this host no longer has, and the earlier keys and files. Stored runs stay,
# and so does what the nodes have learned.
for unit in $(find /etc/systemd/system -maxdepth 1 -name 'dsprt-*.service' -printf '%f\\n'); do
  if [ ! -e "$new/$unit" ]; then
    systemctl disable --now $unit
    rm /etc/systemd/system/$unit
  fi
done
rm -rf {site}/keys {site}/files {site}/*.service

chmod 755 "$new"
cp -rT --preserve=mode "$new" {site}
chown -R dsprt: {site}
cp {site}/*.service /etc/systemd/system/
systemctl daemon-reload
cd {site}
systemctl enable --now *.service
}}
"""


def write_installer(folder: Path) -> Path:
    """The script is named after the folder, and lies beside it."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        for entry in sorted(folder.iterdir()):
            tar.add(entry, entry.name)
    script = folder.with_name(f"{folder.name}.sh")
    script.touch(mode=0o600)
    text = base64.encodebytes(archive.getvalue()).decode()
    script.write_text(_SCRIPT.format(archive=text, site=SITE))
    return script
