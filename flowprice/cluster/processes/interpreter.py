"""Start a clean Python interpreter that imports what this one would."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

_PATH_VARIABLE = "FLOWPRICE_IMPORT_PATH"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Interpreter(subprocess.Popen[bytes]):
    """Calls `module.main()`, out of reach of the terminal's Ctrl-C.

    On Linux, it and all that it forks are killed when this process ends, even if they are paused.
    """

    def __init__(self, module: str, arguments: Sequence[str], streams: Sequence[int]) -> None:
        program = (
            f"import os, sys; sys.path[:] = os.environ.pop('{_PATH_VARIABLE}').split(os.pathsep); "
            f"from {module} import main; main()"
        )
        self._kill_pipe = list(os.pipe()) if sys.platform == "linux" else []
        try:
            super().__init__(
                [sys.executable, "-P", "-c", program, *arguments],
                stdin=streams[0],
                stdout=streams[1],
                stderr=streams[2],
                pass_fds=self._kill_pipe[:1],
                env={**os.environ, **_ONE_THREAD, _PATH_VARIABLE: os.pathsep.join(_import_path())},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except OSError:
            self.kill_group()
            raise
        if sys.platform == "linux":
            import fcntl

            # Nothing is written to the pipe, so its only event is the closing of our end. The
            # parent-death signal would not do: it follows the fork server, or a thread.
            with contextlib.suppress(OSError):  # The process may have ended already.
                fcntl.fcntl(self._kill_pipe[0], fcntl.F_SETOWN, -self.pid)
                fcntl.fcntl(self._kill_pipe[0], fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(self._kill_pipe[0], fcntl.F_SETFL, os.O_ASYNC)
            os.close(self._kill_pipe.pop(0))

    def kill_group(self) -> None:
        """Kill what is left of its process group. Does nothing off Linux."""
        while self._kill_pipe:
            os.close(self._kill_pipe.pop())


def _import_path() -> list[str]:
    """`sys.path`, ordered so that a user's stray `random.py` shadows nothing."""
    standard_library = Path(os.__file__).resolve().parent
    our_root = Path(__file__).resolve().parents[3]
    working_directory = Path.cwd()

    def rank(entry: Path) -> int:
        if entry in (standard_library, standard_library / "lib-dynload"):
            return 0
        return 2 if entry == working_directory and entry != our_root else 1

    return [str(entry) for entry in sorted((Path(entry).resolve() for entry in sys.path), key=rank)]
