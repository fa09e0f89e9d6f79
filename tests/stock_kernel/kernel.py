"""Debian's kernel package, unpacked into the user's cache and never installed."""

import hashlib
import lzma
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from hubcache import HubcacheError
from hubcache.emulation.agent.programs import run

_METAPACKAGE = "linux-image-amd64"
_INIT = Path(__file__).with_name("init.sh")
_BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
_XZ_MAGIC = b"\xfd7zXZ\0"


@dataclass(frozen=True)
class Kernel:
    """An unpacked kernel. `directory` holds `vmlinux` and `lib/modules`."""

    directory: Path

    @property
    def release(self):
        return self.modules.name

    @property
    def modules(self):
        return next((self.directory / "lib/modules").iterdir())

    @property
    def image(self):
        return self.directory / "vmlinux"

    def initramfs(self):
        """Made once for each version of the first program."""
        digest = hashlib.sha256(_INIT.read_bytes() + repr(_BOOT_MODULES).encode()).hexdigest()
        path = self.directory / f"initramfs-{digest[:12]}"
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=self.directory) as scratch:
                root, archive = Path(scratch, "root"), Path(scratch, "archive")
                self._fill(root)
                pack = 'cd "$1" && find . | cpio --quiet --create --format=newc --owner=0:0 >"$2"'
                run(["sh", "-c", pack, "sh", str(root), str(archive)])
                archive.rename(path)
        return path

    def _fill(self, root):
        (root / "modules").mkdir(parents=True)
        shutil.copy(_INIT, root / "init")
        (root / "init").chmod(0o755)
        busybox = shutil.which("busybox")
        shutil.copy(busybox, root)
        # Debian has two builds of it, and the usual one needs libraries.
        linked = subprocess.run(["ldd", busybox], capture_output=True, text=True, check=False)
        for library in re.findall(r"/\S+", linked.stdout):
            copy = root / library.lstrip("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(library, copy)
        where = ["--dirname", str(self.directory), "--set-version", self.release]
        order = run(["modprobe", *where, "--show-depends", "--all", *_BOOT_MODULES])
        for index, module in enumerate(dict.fromkeys(re.findall(r"insmod (.+\.ko\S*)", order))):
            data = Path(module).read_bytes()
            plain = lzma.decompress(data) if data.startswith(_XZ_MAGIC) else data
            (root / "modules" / f"{index:02}.ko").write_bytes(plain)


def stock_kernel():
    """The kernel that Debian would install today, downloaded if the cache lacks it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    home = cache / "hubcache" / "kernels-1"
    home.mkdir(parents=True, exist_ok=True)
    try:
        return _unpacked(home)
    except HubcacheError:
        if os.geteuid() != 0:
            raise
    # Package lists that are absent or old name no kernel, or one that has been withdrawn.
    run(["apt-get", "-qq", "update"])
    return _unpacked(home)


def _unpacked(home):
    package = _package()
    if not (home / package).exists():
        print(f"Unpacking {package} into {home}", file=sys.stderr)
        with tempfile.TemporaryDirectory(dir=home) as scratch:
            run(["env", "-C", scratch, "apt-get", "-qq", "download", package])
            _unpack(next(Path(scratch).glob("*.deb")), Path(scratch, "tree"))
            Path(scratch, "tree").rename(home / package)
    return Kernel(home / package)


def _package():
    argv = ["apt-cache", "depends", _METAPACKAGE]
    listing = subprocess.run(argv, capture_output=True, text=True, check=False).stdout
    if not (found := re.search(r"linux-image-\d\S+", listing)):
        raise HubcacheError(
            f"apt knows of no {_METAPACKAGE}: the guest needs Debian, after `apt-get update`"
        )
    return found[0]


def _unpack(package, tree):
    run(["dpkg-deb", "--extract", str(package), str(tree)])
    if not (tree / "lib").exists():
        (tree / "lib").symlink_to("usr/lib")
    kernel = Kernel(tree)
    run(["depmod", "--basedir", str(tree), kernel.release])
    # The kernel can decompress itself, but not quickly on an emulated processor.
    packed = (tree / "boot" / f"vmlinuz-{kernel.release}").read_bytes()
    start = packed.find(_XZ_MAGIC + b"\0\x01")
    kernel.image.write_bytes(
        packed if start < 0 else lzma.LZMADecompressor().decompress(packed[start:])
    )
