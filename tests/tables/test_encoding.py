"""Files as editors, shells and spreadsheets save them."""

import pytest

from sklearn_cas4dl.cli._toml import parse, read_text
from sklearn_cas4dl.oracles.command._files import RunFiles
from sklearn_cas4dl.tables.text import decode

LOG = "Größe [µm] = 1.5 €\n"
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("n_plain_lines", [0, 30_000])
def test_an_accent_is_read_wherever_it_stands(encoding, n_plain_lines):
    text = "1.25 2.50\n" * n_plain_lines + LOG
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", UNICODE)
def test_a_minus_sign_among_colours_and_bars_is_kept(encoding):
    text = "\x1b[32m" + "\u2588" * 5 + "\x1b[0m done\r\nthe result is y = \u22121.5\r\n"
    assert decode(text.encode(encoding)).endswith(" done\nthe result is y = -1.5\n")


def test_control_codes_do_not_hide_a_code_page():
    assert decode(f"\x1b[1m{LOG}\x1b[0m\x1a".encode("cp1252")) == LOG


@pytest.mark.parametrize("encoding", ["cp850", "shift_jis"])
def test_another_code_page_leaves_the_numbers_readable(encoding):
    text = "f\u00fcr \u5fdc\u529b\u3001\ny = 12\n"
    assert decode(text.encode(encoding, "ignore")).endswith("\ny = 12\n")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["1.5", "-12\n", "1.25e-3\n"])
def test_a_lone_number_in_unmarked_utf16_is_never_misread(tmp_path, text, encoding):
    (tmp_path / "y.txt").write_bytes(text.encode(encoding))
    files = RunFiles(tmp_path, 1000, is_copy=lambda name: False)
    try:
        assert files.text("y.txt") == text
    except ValueError as error:
        assert "UTF-16 with no byte-order mark" in str(error)


@pytest.mark.parametrize("encoding", UNICODE)
def test_a_study_file_may_be_any_unicode(tmp_path, encoding):
    path = tmp_path / "study.toml"
    path.write_text('title = "Größe"', encoding)
    assert parse(read_text(path), path) == {"title": "Größe"}


@pytest.mark.parametrize(("title", "encoding"), [("Größe", "cp1252"), ("Сталь", "cp1251")])
def test_a_study_file_in_a_code_page_is_refused_with_the_fix(tmp_path, title, encoding):
    path = tmp_path / "study.toml"
    path.write_text(f'title = "{title}"', encoding)
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        parse(read_text(path), path)
