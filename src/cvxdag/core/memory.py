"""Measuring the free memory, and refusing tasks that need more."""

from contextlib import suppress
from pathlib import Path

from cvxdag.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def available_memory() -> int:
    """Return the bytes that this process can still take, within every limit set on it."""
    import psutil

    return min([int(psutil.virtual_memory().available), *_cgroup_room(), *_process_room()])


def _process_room() -> list[int]:
    """Return the room left under ``ulimit -v`` and ``-d``, where the system enforces them."""
    import psutil

    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    used = process.memory_info()
    sizes = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: getattr(used, "data", 0)}
    limits = {kind: process.rlimit(kind)[0] for kind in sizes}
    return [max(0, limits[kind] - size) for kind, size in sizes.items() if limits[kind] >= 0]


def _cgroup_room() -> list[int]:
    """Return the room left under each control group that limits this process."""
    groups = [_CGROUPS, _CGROUPS / "memory"]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in ("", "memory"):
                own = Path(path.lstrip("/"))
                groups += [_CGROUPS / controller / group for group in (own, *own.parents)]
    room = []
    for group in groups:
        for limit, usage, cache in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            # A group without a limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                free = int((group / limit).read_text()) - int((group / usage).read_text())
                stat = dict(row.split() for row in (group / "memory.stat").read_text().splitlines())
                room.append(max(0, free + int(stat.get(cache, 0))))
    return room


def require_memory(size: float, purpose: str, remedy: str) -> None:
    """Refuse a task that needs `size` bytes when they are not free."""
    # Requests under 32 MB pass unchecked: asking the system would cost more than the work.
    if size > 32 * 2**20 and size > (free := available_memory()):
        raise InputError(
            f"{purpose} needs about {size / 1e9:,.2f} GB of memory, "
            f"and {free / 1e9:,.2f} GB is free. {remedy}"
        )
