"""Redraw the two figures and the two tables of Necoara and Nedelcu."""

import argparse
from pathlib import Path

from benchmarks.paper.inner_solvers import inner_solvers
from benchmarks.paper.random_qps import inner_accuracy, outer_iterations
from benchmarks.paper.traffic import traffic


def experiments(size, seeds, folder):
    quick = size == "quick"
    seeds = seeds or (3 if quick else 10)
    random_sizes = (25, 50, 100) if quick else (100, 300, 500, 800, 1000)
    return {
        "figure1": lambda: outer_iterations(random_sizes, seeds, folder),
        "figure2": lambda: inner_accuracy(50 if quick else 300, folder),
        "table1": lambda: inner_solvers((100, 200) if quick else (100, 500, 800, 1000), seeds),
        "table2": lambda: traffic((6,) if quick else (6, 12, 18), seeds),
    }


def main():
    names = list(experiments("quick", None, None))
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--size", choices=["quick", "paper"], default="quick")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, choices=range(1, 101), metavar="N", help="per size")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        text = experiments(arguments.size, arguments.seeds, arguments.out)[name]()
        (arguments.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(text)
    print(f"The figures and tables are in {arguments.out}.")


if __name__ == "__main__":
    main()
