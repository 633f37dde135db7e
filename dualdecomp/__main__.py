"""The command line: `dualdecomp` or `python -m dualdecomp`."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from dualdecomp import explain
from dualdecomp.errors import ModelError, OptionError
from dualdecomp.files.reader import read
from dualdecomp.files.solution import as_json, write_whole
from dualdecomp.options import ALGORITHMS, parse_options
from dualdecomp.problem import solve_logged
from dualdecomp.result import Interrupted, Status, counted, listed, printable, summary
from dualdecomp.runtime.extras import require
from dualdecomp.version import __version__

VERDICT, NO_VERDICT, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_VERDICTS = Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED
_OPTIONS = {
    "tol": (float, "relative accuracy (default: 1e-6)"),
    "time_limit": (float, "in seconds, not counting the reading of the file"),
    "max_iters": (int, "the most steps, of all methods together"),
    "threads": (int, "default: the usable cores"),
    "algorithm": (str, f"one of {', '.join(ALGORITHMS)}"),
    "eps_in": (float, "inner accuracy of idg and idfg"),
    "step": (float, "step length of idg and idfg"),
}
_BEST_SO_FAR = "This is the best point so far."
_NEXT_STEP = {
    Status.INFEASIBLE: "Run again with --explain for the conflict and the least change to cure it.",
    Status.UNBOUNDED: "Run again with --explain for the variables that need a bound.",
    Status.ITERATION_LIMIT: f"{_BEST_SO_FAR} Raise --max-iters for a better one.",
    Status.TIME_LIMIT: f"{_BEST_SO_FAR} Raise --time-limit for a better one.",
    Status.INTERRUPTED: f"{_BEST_SO_FAR} No solution file was written.",
    Status.STALLED: "Rounding stopped all progress. Loosen --tol, or bound the variables.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser, words = _parser(), sys.argv[1:] if arguments is None else arguments
    if "-AMPL" in words:  # Pyomo takes a name that it does not know for a program on the path
        parser.error("To solve a Pyomo model, import dualdecomp before calling SolverFactory.")
    given = parser.parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(given.run(given))
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted):
            print(summary(stop.result, _NEXT_STEP))
        return INTERRUPTED
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return NO_VERDICT
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except (ModelError, OptionError, ImportError) as error:
        cause = str(error)
    print(f"dualdecomp: {printable(cause)}", file=sys.stderr)
    return BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dualdecomp",
        description="Solve linear and convex quadratic programs, with a certificate.",
        epilog="The exit status is 0 for optimal, infeasible or unbounded, 1 for a limit or a "
        "stall, and 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"dualdecomp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    solving = commands.add_parser("solve", help="solve a file and print the summary")
    explaining = commands.add_parser("explain", help="print how a file splits, without solving it")
    compiling = commands.add_parser("compile", help="fill the cache of compiled kernels")
    for command, run in (solving, _solve), (explaining, _explain), (compiling, _compile):
        command.set_defaults(run=run)
    for command in solving, explaining:
        command.add_argument("file", type=Path, help="an MPS, QPS or LP file, gzipped or not")
        command.add_argument("--relax", action="store_true", help="let integers take any value")
    add = solving.add_argument
    add("--solution", type=Path, metavar="OUT.json", help="write values and duals by name")
    add("--explain", action="store_true", help="also print the split, and prices or a cure")
    for name, (kind, meaning) in _OPTIONS.items():
        add(*dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]), type=kind, help=meaning)
    add("--feasible", action="store_true", help="meet every inequality exactly")
    add("--verbose", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    explaining.add_argument("--plot", type=Path, metavar="OUT.png", help="draw the blocks")
    return parser


def _solve(given: argparse.Namespace) -> int:
    options = {name: value for name in _OPTIONS if (value := getattr(given, name)) is not None}
    verbose = sys.stdout.isatty() if given.verbose is None else given.verbose
    options |= {"feasible": given.feasible, "verbose": verbose}
    parse_options(options)  # before a long read
    _check_output(given.solution, given.file)
    problem = read(given.file, relax=given.relax)
    result = solve_logged(problem, options, _print_progress)
    try:
        if given.solution:
            write_whole(given.solution, as_json(problem, result))
    finally:
        is_explained = given.explain and result.status in _VERDICTS
        print(summary(result, {} if is_explained else _NEXT_STEP), flush=True)
    if given.explain:
        print(explain(problem, result), flush=True)
    return VERDICT if result.status in _VERDICTS else NO_VERDICT


def _print_progress(text: str) -> None:
    if not text.startswith("status "):  # the summary follows, with advice for the command line
        print(text, flush=True)


def _explain(given: argparse.Namespace) -> int:
    _check_output(given.plot, given.file)
    if given.plot:
        kinds = require("matplotlib.backend_bases", "plot").FigureCanvasBase.filetypes
        if (kind := given.plot.suffix[1:].lower()) not in kinds:
            raise OptionError(f"{given.plot}: A plot's name must end in .png, .svg or .pdf.")
    problem = read(given.file, relax=given.relax)
    explanation = explain(problem)
    if given.plot:
        explanation.plot().savefig(picture := io.BytesIO(), format=kind, dpi=130)
        write_whole(given.plot, picture.getvalue())
    print("File")
    for noun, names in ("variable", problem.names), ("row", problem.row_names):
        print(printable(f"  {counted(len(names), noun)}{': ' * bool(names)}{listed(names, 3)}."))
    print(explanation, flush=True)
    return VERDICT


def _compile(given: argparse.Namespace) -> int:
    import_module("dualdecomp_models.warm_up").warm_up(lambda line: print(line, flush=True))
    return VERDICT


def _check_output(path: Path | None, source: Path) -> None:
    """Find out before the work whether its outcome can be saved."""
    if path is None:
        return
    folder = path.resolve().parent
    if path.is_dir():
        raise OptionError(f"{path}: It is a folder. Give the name of a file to write.")
    if path.exists() and source.exists() and path.samefile(source):
        raise OptionError(f"{path}: It is the problem's own file. Give another name to write to.")
    if path.is_file() or not path.exists():
        if not folder.is_dir():
            raise OptionError(f"{path}: Its folder does not exist.")
        if not all(os.access(each, os.W_OK) for each in (folder, path) if each.exists()):
            raise OptionError(f"{path}: There is no permission to write it.")


if __name__ == "__main__":
    raise SystemExit(main())
