"""Refusing a disk whose locks would let two studies pay for the same runs, or damage the file."""

from contextlib import closing
from pathlib import Path

import psutil

from ._claims import Claim, claim_of_another_machine
from ._database import Database

# With these options, NFS, Lustre and SMB keep a lock on the machine that took it. So does sshfs.
LOCAL_LOCKS = {"nolock", "local_lock=all", "local_lock=posix", "localflock", "nobrl", "fuse.sshfs"}


def check_locks(journal: Database) -> None:
    """Call this under the journal's write lock. It writes nothing to the journal."""
    if not _lock_holds(journal):
        raise OSError(
            f"The disk of the journal {journal.path} ignores file locks, so two studies could "
            "damage it or pay for the same runs. Keep the journal on a local disk."
        )
    claim = claim_of_another_machine(journal.path)
    if claim is not None and _has_local_locks(journal.path):
        raise OSError(
            f"A study on another machine may be using the journal {journal.path}, and this disk's "
            f"locks do not reach between machines. If that study has ended, delete {claim.name}."
        )


def _lock_holds(journal: Database) -> bool:
    """Try a claim's lock, since a second writer to the journal itself could damage it."""
    with closing(Claim(journal.path, [])) as claim:
        return claim.is_visible()


def _has_local_locks(path: Path) -> bool:
    mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    mount = max(mounts, key=lambda each: len(each.mountpoint), default=None)
    return mount is not None and not LOCAL_LOCKS.isdisjoint([mount.fstype, *mount.opts.split(",")])
