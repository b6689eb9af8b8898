"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

from .errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path` with `content`. A full disk, Ctrl-C or a kill leaves the old file as it was."""
    given = Path(path)
    try:
        # Renaming onto a link, a device or a pipe would replace that, not write to it.
        if given.exists() and not given.is_file():
            given.write_bytes(content)
            return
        target = Path(os.path.realpath(given))
        draft = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.part")
        try:
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {given}: {getattr(error, 'strerror', None) or error}.") from error
