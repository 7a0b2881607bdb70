import subprocess
import sys

import pytest

from stochepi.errors import StochepiError
from stochepi.formats.text import read_text

TEXT = 'name = "Grippe à Genève – São Paulo, Größe"\nbeta = 0.5\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_usual_encoding_gives_the_same_text(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Wrocław", "cp1250"),
        ("Fälle", "cp850"),
        ("Fälle", "mac-roman"),
        ("東京", "sjis"),
    ],
)
def test_other_code_pages_must_be_named(tmp_path, word, encoding):
    (tmp_path / "a").write_bytes(f"town\n{word}\n".encode(encoding))
    with pytest.raises(StochepiError, match=r"line 2.*encoding="):
        read_text(tmp_path / "a")
    assert read_text(tmp_path / "a", encoding=encoding) == f"town\n{word}\n"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("absent", {}, "no such file"),
        (".", {}, "a folder"),
        ("image", {}, "not a text file"),
        ("text", {"limit": 3}, "too large"),
        ("text", {"encoding": "klingon"}, "unknown encoding"),
        ("text", {"encoding": "utf-8"}, "line 2.*not valid utf-8"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, name, options, message):
    (tmp_path / "image").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    (tmp_path / "text").write_bytes(b"a\nF\xe4lle")
    with pytest.raises(StochepiError, match=message):
        read_text(tmp_path / name, **options)


def test_reading_text_needs_no_heavy_import():
    code = "import sys, stochepi.formats.text; print({'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
