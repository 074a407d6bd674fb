"""Runs whenever the image's Python starts, and gives it a cache for compiled code.

Under ``docker run --user`` and Apptainer, the home may be missing or read-only.
"""

import contextlib
import os
import tempfile


def _serves(folder: str) -> bool:
    with contextlib.suppress(OSError):
        os.makedirs(folder, 0o700, exist_ok=True)
    return os.path.isabs(folder) and os.access(folder, os.W_OK)


if not _serves(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
    # One folder for all of a user's ranks, unless somebody else has taken its name.
    spare = os.path.join(tempfile.gettempdir(), f"cache-{os.getuid()}")
    is_own = _serves(spare) and os.lstat(spare).st_uid == os.getuid()
    os.environ["XDG_CACHE_HOME"] = spare if is_own else tempfile.mkdtemp()
