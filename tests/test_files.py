"""Problem files and the command line. The plan's optimum is 8 chairs and 6 tables, for 54."""

import gzip
import json
import pickle
import subprocess
import sys
from pathlib import Path

import highspy
import pytest

from dualdecomp import ModelError, read, solve
from dualdecomp.__main__ import main
from dualdecomp.files import plain_copy

LP = """\\ a workshop
Maximize
 profit: 3 chairs + 5 tables
Subject To
 wood: 2 chairs + 4 tables <= 40
 hours: - 3 chairs - 2 tables >= -36
End
"""
MPS = """NAME workshop
OBJSENSE
    MAX
ROWS
 N profit
 L wood
 G hours
COLUMNS
 chairs profit 3 wood 2
 chairs hours -3
 tables profit 5 wood 4
 tables hours -2
RHS
 rhs wood 40 hours -36
ENDATA
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "run", "solve", "presolve":  # it may only read
        monkeypatch.setattr(highspy.Highs, name, None)


def saved(content, name="plan.lp"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def answer(content, *options, name="plan.lp", status=0):
    assert main(["solve", saved(content, name), "--solution", "out.json", *options]) == status
    return json.loads(Path("out.json").read_text(), parse_constant=pytest.fail)


SAME = {
    "plain.lp": LP,
    "plain.mps": MPS,
    "WINDOWS.LP": LP.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "notepad.lp.txt": LP.encode("utf-16"),
    "ansi.lp": LP.replace("a workshop", "ébénisterie").encode("cp1252"),
    "old mac.mps": MPS.replace("\n", "\r").rstrip(),
    "pasted.lp": LP.replace("4 tables", "4\xa0tables").replace("-", "−"),
    "packed.mps.gz": gzip.compress(MPS.encode("utf-16")),
    "année": MPS.replace(" ", "\t"),
    "one line.mps": MPS.replace("\n    MAX", " MAXIMIZE"),
    "pulp.mps": "*SENSE:Maximize\n" + MPS.replace("OBJSENSE\n    MAX\n", ""),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_gives_the_same_answer_however_it_was_saved(name, capsys):
    found = answer(SAME[name], name=name)
    assert (found["status"], found["objective"]) == ("optimal", pytest.approx(54))
    assert found["values"] == pytest.approx({"chairs": 8, "tables": 6}, rel=1e-5)
    assert found["duals"] == pytest.approx({"wood": 1.125, "hours": -0.25}, rel=1e-5)
    assert 54 <= found["certificate"]["upper_bound"] < 54.001
    assert "upper bound  54" in capsys.readouterr().out


REFUSED = {
    "It is empty": " \n",
    "no closing end": LP[:-9],
    "no closing ENDATA": MPS[:90],
    "gzip data is cut short": gzip.compress(LP.encode())[:-12],
    "gzip data is damaged": gzip.compress(LP.encode())[:-8] + bytes(8),
    "not text": b"PK\x03\x04\x14\x00\x00\x00",
    "1 integer variable (chairs)": LP.replace("End", "General\n chairs\nEnd"),
    "Line 5: expected": LP.replace("2 chairs", "2,5 chairs"),
    "move the constant": LP.replace("<= 40", "+ 7 <= 47"),
    "quadratic constraints": LP.replace("4 tables", "[ tables^2 ]"),
    "duplicate nonzero": MPS.replace("chairs hours", "chairs wood"),
    '"ours" in COLUMNS': MPS.replace("chairs hours", "chairs ours"),
    "OBJNAME makes risk": MPS.replace("ROWS", "OBJNAME\n risk\nROWS").replace("G hours", "N risk"),
    "No finite value of chairs": MPS.replace("ENDATA", "BOUNDS\n UP b chairs -1\nENDATA"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_input_gets_one_line_and_leaves_the_last_solution(cause, capsys):
    saved("earlier", "out.json")
    assert main(["solve", saved(REFUSED[cause]), "--solution", "out.json"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "plan.lp: " in line and cause in line and Path("out.json").read_text() == "earlier"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve gone.lp", "gone.lp: No such file"),
        ("solve plan.lp --tol 2", "tol=2"),
        ("solve plan.lp --solution plan.lp", "own file"),
        ("solve plan.lp --solution no/out.json", "folder does not exist"),
        ("explain plan.lp --plot blocks.doc", ".png"),
    ],
)
def test_bad_arguments_are_named(words, cause, capsys):
    saved(LP)
    assert main(words.split()) == 2 and cause in capsys.readouterr().err


def test_a_file_that_unpacks_past_the_limit_is_refused_before_it_is_copied(monkeypatch, tmp_path):
    monkeypatch.setattr(plain_copy, "MOST_TIGHT_BYTES", 1 << 23)
    with pytest.raises(ModelError, match="too large"):
        plain_copy.plain_copy(Path(saved(gzip.compress(b"\n" * (1 << 20)) * 20)), tmp_path)
    assert not (tmp_path / "model").stat().st_size


def test_the_relaxation_lets_a_semicontinuous_variable_fall_below_its_bound():
    text = LP.replace("End", "Bounds\n 9 <= chairs <= 20\nSemi-continuous\n chairs\nEnd")
    assert answer(text, "--relax")["objective"] == pytest.approx(54)


def test_a_quadratic_objective_keeps_its_cross_term_constant_and_sense():
    text = "Maximize\n 3 x + 3 y + 10 + [ -2 x^2 - 2 x * y - 2 y^2 ] / 2\nSubject To\nEnd"
    result = solve(pickle.loads(pickle.dumps(read(saved(text)))))
    assert result.maximised and result.objective == pytest.approx(-13)


def test_small_coefficients_are_kept_or_owned_up_to():
    text = "Maximize\n x\nSubject To\n 1e-10 x <= 1\nEnd"
    assert answer(text)["objective"] == pytest.approx(1e10)
    notes = answer(text.replace("1e-10", "1e-13"))["certificate"]["assumptions"]
    assert "count as zero" in notes[-1]


def test_every_row_has_a_name_of_its_own():
    text = LP.replace("hours", "wood").replace("End", " chairs <= 50\nEnd")
    assert [*answer(text)["duals"]] == ["wood", "wood #2", "row 3"]


def test_a_conflict_is_a_verdict_and_a_limit_is_not(capsys):
    found = answer(LP.replace("End", " order: chairs + tables >= 15\nEnd"), "--explain")
    assert found["objective"] is None and "order" in found["conflict"] and not found["values"]
    assert "lower order by 1." in capsys.readouterr().out
    assert answer(LP, "--max-iters", "1", status=1)["status"] == "iteration_limit"


def test_names_stay_text(capsys):
    name = '\x1b[2J"é$'
    assert name in answer(MPS.replace("wood", name), "--explain", "--verbose")["duals"]
    printed = capsys.readouterr().out
    assert "\\x1b[2J" in printed and "\x1b" not in printed and printed.count("upper bound") == 1


def test_compile_runs_each_kind_of_model(capsys):
    assert main(["compile"]) == 0
    assert "cones and terms" in capsys.readouterr().out


def test_the_module_explains_and_plots():
    command = [sys.executable, "-m", "dualdecomp", "explain", saved(LP), "--plot", "blocks.svg"]
    assert "chairs" in subprocess.check_output(command, text=True)
    assert "<svg" in Path("blocks.svg").read_text()
