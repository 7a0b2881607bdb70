"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stochepi.errors import StochepiError

PathLike = str | os.PathLike[str]


@contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a draft path, with the same suffix, that replaces `path` once the block has succeeded."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise StochepiError(f"cannot write {path}: it is not a regular file; choose another name")
    draft = target.with_name(f".draft-{secrets.token_hex(6)}{target.suffix}")
    try:
        draft.touch()
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        raise StochepiError(
            f"cannot write {path}: {error.strerror or error}; check that the folder exists, "
            "is writable and has room. Any earlier file is unharmed"
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
