"""Where a kernel's text comes from, and a digest of all the text that goes into its machine code."""

import ast
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


@cache
def _text(file: str) -> bytes:
    return Path(file).read_bytes()


@cache
def _definitions(file: str) -> dict[str, ast.FunctionDef]:
    return {node.name: node for node in ast.parse(_text(file)).body if isinstance(node, ast.FunctionDef)}


def definition_of(kernel: Callable[..., Any]) -> ast.FunctionDef:
    return _definitions(kernel.__code__.co_filename)[kernel.__name__]


@cache
def file_digest(file: str) -> str:
    return hashlib.sha256(_text(file)).hexdigest()


@cache
def compiler_digest() -> str:
    return "".join(file_digest(str(file)) for file in sorted(Path(__file__).parent.rglob("*.py")))
