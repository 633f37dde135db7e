"""Every example in the README and the manual runs, and prints what is shown below it."""

import contextlib
import io
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
#: Times, step counts and errors near rounding differ between machines.
VOLATILE = re.compile(r"\d(\.\d+)?e-\d+|^(seconds|iterations|violation|gap) .*", re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.\d*")


def examples(page):
    return EXAMPLE.findall(page.read_text(encoding="utf-8"))


def words_and_numbers(text):
    text = VOLATILE.sub("", text)
    return NUMBER.sub("#", text).split(), [*map(float, NUMBER.findall(text))]


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    if page.stem == "linopy":
        pytest.importorskip("linopy")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for code, shown in examples(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), namespace)
        if shown:
            words, numbers = words_and_numbers(printed.getvalue())
            shown_words, shown_numbers = words_and_numbers(shown)
            assert words == shown_words
            assert numbers == pytest.approx(shown_numbers, rel=1e-3, abs=1e-6)
