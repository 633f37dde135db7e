"""Solve a ready model and print its blocks, result and certificate."""

import argparse
import importlib
import importlib.util
from collections.abc import Sequence
from typing import Any

from dualdecomp import ModelError, OptionError, Result, Status
from dualdecomp_models import MODELS


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m dualdecomp_models",
        description=__doc__,
        epilog="models:\n" + "\n".join(f"  {name:14}{what}" for name, what in MODELS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=MODELS, metavar="NAME", help="one of the models below")
    parser.add_argument("--size", type=int, help="how many cars, flows, plants, areas, ...")
    parser.add_argument("--seed", type=int, default=0, help="of the synthetic data")
    parser.add_argument("--tol", type=float, help="relative accuracy")
    parser.add_argument("--plot", metavar="FILE", help="draw the answer into a PNG, SVG or PDF")
    given = parser.parse_args(arguments)
    if given.seed < 0:
        parser.error("--seed must be 0 or more")
    if given.plot and importlib.util.find_spec("matplotlib") is None:
        parser.error("--plot needs Matplotlib: pip install matplotlib")

    module = importlib.import_module(f"dualdecomp_models.{given.name}")
    size = {} if given.size is None else {"size": given.size}
    options = {} if given.tol is None else {"tol": given.tol}
    try:
        model = module.build(**size, seed=given.seed)
        print(f"{given.name}: {MODELS[given.name]}", flush=True)
        outcome = module.solve(model, **options)
    except (ModelError, OptionError) as error:
        parser.error(str(error))
    print(outcome)
    if Status.INFEASIBLE in (statuses := _statuses(outcome)) or Status.UNBOUNDED in statuses:
        return 1
    if given.plot:
        figure = module.plot(model, outcome)
        try:
            figure.savefig(given.plot, dpi=130)
        except (OSError, ValueError) as error:
            parser.error(f"cannot write {given.plot}: {error}")
        print(f"Wrote {given.plot}")
    return int(statuses != {Status.OPTIMAL})


def _statuses(outcome: Any) -> set[Status]:
    return {outcome.status} if isinstance(outcome, Result) else set(outcome.statuses)


if __name__ == "__main__":
    raise SystemExit(main())
