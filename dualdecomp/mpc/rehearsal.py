"""Take every path that a step can take, once in a process, so that no later step has to compile.

A network of the user's might be too large to try this on, and need not show every kind of trouble.
So stock networks and forms are driven into it instead.
What they load follows the solver as it changes.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from dualdecomp.form import Form
from dualdecomp.mpc.general import solve_generally
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.terminal import Terminal
from dualdecomp.options import Options
from dualdecomp.runtime.arrays import canonical

#: Rows and columns, from which the solver may take kernels for long arrays, and then threads.
_MEDIUM, _LARGE = 500, 5000
_STAGE = Terminal(cost="stage")
_DONE: set[Any] = set()


def rehearse(controller: Any, size: int, guaranteed: bool) -> None:
    """The stock controllers' own constructors come back here, and find nothing left to do."""
    scenes = {_small: True, _medium: size > _MEDIUM, _large: size > _LARGE, _safe: guaranteed}
    for scene, is_needed in scenes.items():
        if is_needed and scene not in _DONE:
            _DONE.add(scene)
            try:
                scene(controller)
            except BaseException:
                _DONE.discard(scene)
                raise


def _tanks(count: int, **weights: Any) -> Network:
    net, A = Network(), [[0.9, 0.2], [0.0, 0.7]]
    tanks = [net.add(f"tank{i}", A=A, B=[0, 1], C=[1, 1], **weights) for i in range(count)]
    for source, target in pairwise(tanks):
        net.couple(source=source, target=target, A=np.diag([0.05, 0]))
    for tank in tanks:
        tank.limit(x0=(-2, 2), u0=(-1, 1))
    net.require(sum(tank["u0"] for tank in tanks) <= count / 4)
    return net


def _small(controller: Any) -> None:
    """Limits that conflict at once or only in the end, under weights that suit each method."""
    ending = Terminal(cost="stage", states={"tank1": {"x0": (1.99, None), "x1": (None, -3)}})
    for weights, terminal in (({"R_rate": 1}, ending), ({"Q": 0, "R": 0}, _STAGE)):
        net = _tanks(2, **weights)
        net["tank0"].limit_rate(u0=(-0.5, 0.5))
        net["tank1"].limit(y0=(-1, 1))
        net["tank1"].soften(y0=1)
        stock = controller(net, 8, terminal=terminal, price={"tank0": {"u0": 0.1}})
        for level in (-1.5, 9.0):
            stock.step([level, 0, level, 0])
        stock.update(set_point={"tank0": {"x0": 9}})
    _drive(controller(_tanks(30), 12, terminal=_STAGE), -1.5)
    _drive(controller(_tanks(1), 20, moves=1, terminal=_STAGE), 9.0)
    _solve_odd_form(1, Options())
    _solve_like_blocks(256)


def _medium(controller: Any) -> None:
    _drive(controller(_tanks(40, Q=[1, 0]), 30, terminal=_STAGE), 9.0)


def _large(controller: Any) -> None:
    _solve_odd_form(500, Options(max_iters=2))
    _solve_mesh(40)


def _solve_odd_form(copies: int, options: Options) -> None:
    """A chain of dense blocks. Some columns are free, some repeat others, and one has no use."""
    dense = np.cos(np.arange(30 * 20).reshape(30, 20) ** 2).round(1) * 10
    free = np.c_[dense, dense[:, 0] + dense[:, 1], -2 * dense[:, 2]].round()
    G = np.block([[free, -np.eye(30), np.eye(30), np.zeros((30, 1))], [np.zeros(22), np.ones(61)]])
    vectors = {
        "q": np.r_[np.zeros(22), np.ones(60), 0],
        "lower": np.r_[np.full(22, -np.inf), np.zeros(61)],
        "upper": np.full(83, np.inf),
        "row_lower": np.r_[np.ones(30), -np.inf],
        "row_upper": np.r_[np.ones(30), 1e3],
    }
    link = sp.coo_array((np.ones(4), (range(4), range(4))), G.shape)
    G = canonical(sp.kron(sp.eye_array(copies), G) + sp.kron(sp.eye_array(copies, k=1), link))
    tiled: dict[str, Any] = {key: np.tile(part, copies) for key, part in vectors.items()}
    solve_generally(Form(H=canonical((G.shape[1], G.shape[1])), G=G, **tiled), options)


def _solve_like_blocks(blocks: int) -> None:
    own = sp.kron(sp.eye_array(blocks), [[1, 2, 3, 0], [0, 1, -1, 2]])
    _solve_in_box(canonical(sp.vstack([own, np.ones((1, 4 * blocks))])), Options())


def _solve_in_box(G: sp.csr_array, options: Options) -> None:
    rows, one = np.ones(G.shape[0]), np.ones(G.shape[1])
    limits: dict[str, Any] = {"row_lower": -rows, "row_upper": rows, "lower": -one, "upper": one}
    solve_generally(Form(H=canonical((one.size, one.size)), q=one, G=G, **limits), options)


def _solve_mesh(blocks: int) -> None:
    """Blocks that short rows tie together at random, so that the factor fills in."""
    size, rng = 100 * blocks, np.random.default_rng(0)
    own = sp.kron(sp.eye_array(blocks), sp.eye_array(99, 100) + sp.eye_array(99, 100, k=1))
    ties = np.arange(size // 4).repeat(3)
    ties = sp.coo_array(
        (np.ones(ties.size), (ties, rng.integers(size, size=ties.size))), (size // 4, size)
    )
    _solve_in_box(canonical(sp.vstack([own, ties])), Options(max_iters=1))


def _safe(controller: Any) -> None:
    terminal = Terminal(states="invariant")
    _drive(controller(_tanks(2), 3, terminal=terminal, guaranteed=True, max_iters=5), -1.9, 1.9, 9)


def _drive(stock: Any, *levels: float) -> None:
    for level in levels:
        stock.step(np.tile([level, 0.0], len(stock.subsystems)))
