"""Writing a cluster's files without touching anything that is not ours."""

import os
from collections.abc import Mapping
from pathlib import Path

from flowprice.deploy.images import FOLDER
from flowprice.deploy.yaml_writing import MARK
from flowprice.errors import InputError
from flowprice.output import write_atomically

SECRETS = "secrets"

_MARKER = ".flowprice"
_MARKER_TEXT = f"{MARK}, which overwrites this folder.\nformat: 1\n"
_PRUNED = ("parts", "pieces", FOLDER, SECRETS)


def claim(main_file: Path, folder: Path) -> None:
    """Refuse a file or folder that an earlier ``flowprice deploy`` did not make."""
    try:
        if main_file.exists() and not main_file.read_bytes().startswith(MARK.encode()):
            raise InputError(f"{main_file}: exists and is not ours; move it, or choose another -o")
        if folder.exists() and not (folder / _MARKER).exists() and any(folder.iterdir()):
            raise InputError(f"{folder}: has other files; move them, or choose another --files")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None
    _write(folder / _MARKER, _MARKER_TEXT, 0o644)


def write_cluster(
    main_file: Path, text: str, folder: Path, files: Mapping[str, str | bytes]
) -> None:
    """Files from an earlier cluster in the claimed folder go, once the new ones are whole."""
    try:
        if any(Path(name).is_relative_to(SECRETS) for name in files):
            (folder / SECRETS).mkdir(mode=0o700, exist_ok=True)
        for name, content in files.items():
            # A container's user is not the file's owner.
            _write(folder / name, content, 0o600 if Path(name).is_relative_to(SECRETS) else 0o644)
        _write(main_file, text, 0o644)
        for stale in [file for name in _PRUNED for file in (folder / name).rglob("*")]:
            if stale.is_file() and stale.relative_to(folder).as_posix() not in files:
                stale.unlink()
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None


def seen_from(main_file: Path, path: Path) -> str:
    """A relative path, written so that Compose cannot take it for a volume's name."""
    relative = Path(os.path.relpath(path.resolve(), main_file.parent.resolve())).as_posix()
    if ":" in relative or not relative.isprintable():
        raise InputError(f"{path}: Docker cannot mount a path with a colon or a control character")
    return relative if relative.split("/")[0] in (".", "..") else f"./{relative}"


def _write(path: Path, content: str | bytes, mode: int) -> None:
    data = content.encode() if isinstance(content, str) else content
    if not (path.is_file() and path.read_bytes() == data):
        write_atomically(path, data)
    path.chmod(mode)
