"""Where the bundled sources, the cache and the scratch folders are."""

import functools
import os
import pwd
import shutil
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from kndb_harness.errors import SetupError

_PACKAGE = Path(__file__).resolve().parents[1]


def bundled(name: str) -> Path:
    """The `extension`, `attacks` or `corpus` folder: in the checkout, or else inside the wheel."""
    checkout = _PACKAGE.parent.parent
    if _PACKAGE.parent.name == "harness" and (checkout / "pyproject.toml").is_file():
        return checkout / name
    return _PACKAGE / "bundled" / name


@functools.cache
def server_account() -> pwd.struct_passwd | None:
    """Who runs the server when we are root, which PostgreSQL refuses to be."""
    if os.geteuid() != 0:
        return None
    try:
        return pwd.getpwnam("nobody")
    except KeyError:
        raise SetupError(
            "PostgreSQL will not run as root and there is no account 'nobody'. Run as an ordinary user."
        ) from None


def server_can_reach(folder: Path) -> bool:
    if server_account() is None:
        return True
    folder = folder.resolve()
    return all(part.stat().st_mode & stat.S_IXOTH for part in (folder, *folder.parents))


@functools.cache
def scratch_root() -> Path:
    """The temporary folder, unless make, a Unix socket or the server's account could not use it."""
    folder = Path(tempfile.gettempdir())
    plain = str(folder).replace("/", "").replace("-", "").replace("_", "").replace(".", "").isalnum()
    return folder if plain and len(str(folder)) <= 60 and server_can_reach(folder) else Path("/tmp")


@functools.cache
def cache_root() -> Path:
    """Not under the home folder, because the server's account cannot read root's."""
    folder = Path(os.environ.get("KNDB_CACHE_DIR") or scratch_root() / f"kndb-fuzz-cache-{os.geteuid()}")
    folder = folder.absolute()
    folder.mkdir(mode=0o755, parents=True, exist_ok=True)
    status = folder.lstat()
    # Programs are run from here, so nobody else may have made it or be able to write to it.
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise SetupError(f"The cache folder {folder} is not private. Set KNDB_CACHE_DIR to one of your own.")
    folder.chmod(0o755)
    if not server_can_reach(folder):
        raise SetupError(f"The account 'nobody' cannot reach {folder}. Set KNDB_CACHE_DIR to one it can.")
    return folder


def cached(name: str, fill: Callable[[Path], None]) -> Path:
    """A cache entry. `fill` makes it once, however many processes ask, and a failure leaves nothing."""
    entry = cache_root() / name
    if entry.is_dir():
        return entry
    with FileLock(f"{entry}.lock"):
        if not entry.is_dir():
            draft = entry.with_name(f"{name}.draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            try:
                fill(draft)
                for path in (draft, *draft.rglob("*")):
                    path.chmod(0o755 if path.is_dir() or os.access(path, os.X_OK) else 0o644)
                draft.rename(entry)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    return entry
