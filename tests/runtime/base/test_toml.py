import pytest

from sleeprt import InputError
from sleeprt.base.toml import read_toml

DOTS, BRACKETS = "." * 40, "[{" * 40


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a." * 30_000 + "a = 1", "30,001 deep; the limit is 16"),
        ('"a" . ' * 10_000 + "a = 1", "10,001 deep"),
        ("[" + "a." * 30_000 + "a]", "30,001 deep"),
        ("a = " + "[" * 5000 + "]" * 5000, "5,000 deep"),
        ("a = " + "{a = " * 5000 + "1" + "}" * 5000, "5,000 deep"),
        ("a = " + "[ # ]\n" * 5000, "5,000 deep"),
        ("a = " + "[']', " * 5000, "5,000 deep"),
        ("# a remark\n" * 30_000, "over 256,000 characters"),
        ('a = "' + '\\"' * 100_000, "not valid TOML"),
        ('a = """' + '\\"""' * 50_000 + "\\", "not valid TOML"),
        ("a = 1\nb = \n", "not valid TOML.*line 2"),
    ],
    ids=range(11),
)
def test_what_would_hang_or_overflow_the_parser_is_refused(text, message, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "a.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_dots_and_brackets_in_text_and_numbers_are_no_nesting(encoding, tmp_path):
    lines = [
        f"# {DOTS} {BRACKETS} don't",
        f'a = "é\\"{DOTS}"',
        f"b = '{BRACKETS}'",
        f'c = """\n{DOTS}""""',
        f"d = [{'0.5, ' * 40}]",
        "e." * 15 + "e = 1.5",
    ]
    (tmp_path / "a.toml").write_bytes("\r\n".join(lines).encode(encoding))
    table = read_toml(tmp_path / "a.toml")
    assert [table[key] for key in "abcd"] == [f'é"{DOTS}', BRACKETS, f'{DOTS}"', [0.5] * 40]
