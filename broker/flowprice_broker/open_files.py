"""The limit on open files, which by default is too low for a large cluster."""

import contextlib
import sys

_AMPLE = 10_240  # The most that every macOS grants, even where the hard limit is infinite.


def raise_limit() -> int:
    """Raise it for this process and its later children, as far as is allowed. Returns it."""
    if sys.platform == "win32":
        return _AMPLE
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return _AMPLE
    wanted = _AMPLE if hard == resource.RLIM_INFINITY else min(hard, _AMPLE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
