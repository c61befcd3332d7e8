"""Output whose encoding lacks some of our characters."""

import ast
import io
import sys

import pytest
from support import ROOT

from aoi_gym.cli import main
from aoi_gym.cli.spelling import as_printed


@pytest.fixture
def printed(monkeypatch):
    """Runs the command line with one encoding for both outputs, and returns their text."""

    def run(encoding, line):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        main(line.split())
        return stream.buffer.getvalue().decode(encoding)

    return run


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_table_is_readable_and_stays_aligned(printed, encoding):
    text = printed(encoding, "solve --gamma 0.4 --mu 0.1 --packets 2")
    title, *table = text.split("\n\n")[0].splitlines()
    assert title.startswith("K = 2, gamma = 0.4, mu = 0.1") and "?" not in text
    assert "Wait-1 (beta = 7)" in text and " -20.292" in text
    assert len({len(line) for line in table if "|" in line}) == 1


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_help_and_errors_are_readable(printed, encoding):
    assert "Commands:" in printed(encoding, "--help")
    assert "gamma = 0.4" in printed(encoding, "animate --help")
    assert "'-beta'" in printed(encoding, "solve --scenario −β")


def test_only_what_the_encoding_lacks_is_spelled(printed):
    text = "−0.621 ≤ Δ² … 5 µs, 2μ̄, é, 延"
    for encoding, shown in {
        "utf-8": text,
        "cp1252": r"-0.621 <= Delta² … 5 µs, 2mu_bar, é, \u5ef6",
        "ascii": r"-0.621 <= Delta^2 ... 5 us, 2mu_bar, e, \u5ef6",
    }.items():
        printed(encoding, "--version")
        assert as_printed(text) == shown


def test_each_character_in_the_package_has_a_spelling(printed):
    # The envs only draw, and the readers hold what is looked for in users' files.
    never_printed = {"envs", "reading"}
    characters = set()
    for path in (ROOT / "aoi_gym").rglob("*.py"):
        source = path.read_text("utf-8")
        if not source.isascii() and never_printed.isdisjoint(path.relative_to(ROOT).parts):
            for node in ast.walk(ast.parse(source)):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    characters.update(node.value)
    printed("ascii", "--version")
    assert {c for c in characters if not c.isascii() and "\\" in as_printed(c)} == set()
