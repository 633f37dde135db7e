"""Model predictive control of networks: declare subsystems and their links, get a controller."""

from dualdecomp.mpc import distributed as distributed
from dualdecomp.mpc.controller import Controller
from dualdecomp.mpc.expression import Expression
from dualdecomp.mpc.guaranteed import Bounds
from dualdecomp.mpc.guarantees import Guarantees
from dualdecomp.mpc.network import Network, Subsystem
from dualdecomp.mpc.observer import Observer
from dualdecomp.mpc.simulation import Run, StepFailed
from dualdecomp.mpc.step import Step
from dualdecomp.mpc.terminal import Terminal
from dualdecomp.mpc.trajectory import Trajectory

__all__ = [
    "Bounds",
    "Controller",
    "Expression",
    "Guarantees",
    "Network",
    "Observer",
    "Run",
    "Step",
    "StepFailed",
    "Subsystem",
    "Terminal",
    "Trajectory",
]
