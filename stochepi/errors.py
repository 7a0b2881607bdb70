"""The one error and the one warning that users see, and help with wording them."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class StochepiError(Exception):
    """A mistake in a model, a file or a request. The message names the place and the remedy."""


class StochepiWarning(UserWarning):
    """The result stands, but may not mean what was intended."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[str]) -> str:
    """Offer the nearest known name, or list the choices when none is near."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices[:5000]}
    nearest = difflib.get_close_matches(str(name).casefold()[:200], by_folded, n=1)
    if nearest:
        return f"did you mean {by_folded[nearest[0]]!r}?"
    return f"choose from {listing(choices)}" if choices else "there are none to choose from"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StochepiError(
            f"this needs the '{extra}' extra ({module} is missing); "
            f'install it with: pip install "stochepi[{extra}]"'
        ) from error
