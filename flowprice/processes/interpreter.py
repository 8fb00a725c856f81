"""Start a clean Python interpreter that imports what this one would."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

_PATH_VARIABLE = "FLOWPRICE_IMPORT_PATH"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def start_interpreter(
    module: str,
    arguments: Sequence[str],
    *,
    streams: Sequence[int],
    inherit: Sequence[int] = (),
    env: Mapping[str, str] = {},
) -> subprocess.Popen[bytes]:
    """Call `module.main()` in a new interpreter, out of reach of the terminal's Ctrl-C."""
    program = (
        f"import os, sys; sys.path[:] = os.environ.pop('{_PATH_VARIABLE}').split(os.pathsep); "
        f"from {module} import main; main()"
    )
    stdin, stdout, stderr = streams
    return subprocess.Popen(
        [sys.executable, "-P", "-c", program, *arguments],
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        pass_fds=inherit,
        env={**os.environ, **_ONE_THREAD, **env, _PATH_VARIABLE: os.pathsep.join(_import_path())},
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _import_path() -> list[str]:
    """`sys.path`, ordered so that a user's stray `random.py` shadows nothing."""
    standard_library = Path(os.__file__).resolve().parent
    our_root = Path(__file__).resolve().parents[2]
    working_directory = Path.cwd()

    def rank(entry: Path) -> int:
        if entry in (standard_library, standard_library / "lib-dynload"):
            return 0
        return 2 if entry == working_directory and entry != our_root else 1

    return [str(entry) for entry in sorted((Path(entry).resolve() for entry in sys.path), key=rank)]
