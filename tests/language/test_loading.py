import pytest

from stochepi import StochepiError, load
from stochepi.formats.loading import MOST_MODEL_BYTES

TEXT = 'about = """Café\nà la une"""\n[compartments]\nI = 1  # [ "\n[transitions]\nend = "I -> @ I"\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding, newline):
    (tmp_path / "My model.TOML").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    model = load(tmp_path / "My model.TOML")
    assert (model.name, model.about, model.transitions) == ("My model", "Café\nà la une", {"end": "I -> @ I"})


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("S = N - 1", "go in quotes"),
        ("S[age] = 1", "a key with groups takes quotes"),
        ("β = 1", "beyond A to Z"),
        ("S = 0,5", "decimals take a point"),
        ("S = .5", "a digit on each side"),
        ("S = “N”", "straight quotes"),
        ("I = 2", "given twice"),
        ('S = { file = "C:\\Users\\x.csv" }', "write / for"),
        ('S = "N["a"]"', "single quotes"),
        ("S = [1, 2", "check the quotes, commas and brackets"),
    ],
)
def test_toml_errors_show_the_line(tmp_path, line, hint):
    (tmp_path / "m.toml").write_text(f"[compartments]\nI = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(StochepiError, match=r"m\.toml, line 3: ") as error:
        load(tmp_path / "m.toml")
    assert line in str(error.value) and hint in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = " + "[" * 100_000, "nested more than"),
        ("x = " + "{a=" * 100_000, "nested more than"),
        ("a." * 100_000 + "a = 1", "nested more than"),
        ("[" + '"a" . ' * 100_000 + "a]", "nested more than"),
        ("x = " + "9" * 100_000, "too many digits"),
        ('x = "' + '\\"' * 100_000, "not valid TOML"),
        ("\0\1\2", "not a text file"),
        ("", "no compartments"),
    ],
    ids=range(8),
)
def test_files_past_the_limits(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(StochepiError, match=message) as error:
        load(tmp_path / "m.toml")
    assert len(str(error.value)) < 600


def test_brackets_in_strings_and_comments_are_not_nesting(tmp_path):
    many = "[." * 99
    (tmp_path / "m.toml").write_text(
        f'# {many}\nname = \'{many}\'\nabout = """\n{many}"""\ncompartments.I = 1'
    )
    assert load(tmp_path / "m.toml").about == many


def test_an_oversized_file_is_not_read(tmp_path):
    with (tmp_path / "m.toml").open("wb") as file:
        file.truncate(MOST_MODEL_BYTES + 1)
    with pytest.raises(StochepiError, match="too large"):
        load(tmp_path / "m.toml")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("scool", "did you mean 'school'"),
        ("SIR", "did you mean 'sir'"),
        ("school.toml", "did you mean 'school'"),
        ("missing.toml", "no such file"),
        ("mine", "write 'mine.toml'"),
        (".", "a folder"),
        ("", "no file or library model"),
        ("a\0b", "no file or library model"),
        (TEXT, "save the model as a .toml file"),
        (None, "found a NoneType"),
    ],
)
def test_unknown_names(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(TEXT, encoding="utf-8")
    with pytest.raises(StochepiError, match=message):
        load(name)


def test_population_is_for_sbml():
    with pytest.raises(StochepiError, match="SBML files only"):
        load("sir", population=100)
