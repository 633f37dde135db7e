"""Carry a team's messages by MPI. It is imported only once the user has passed a communicator."""

import functools
import time
from contextlib import nullcontext
from typing import Any

from mpi4py import MPI

from dualdecomp.ranks.failures import CtrlC
from dualdecomp.ranks.team import Team, pause


class MpiPost:
    """A `Post` on a copy of the communicator, where the user's own messages cannot get mixed in."""

    def __init__(self, comm: Any) -> None:
        arrival, since = comm.Ibarrier(), time.perf_counter()  # Microsoft MPI has no `Idup`
        while not arrival.Test():
            pause(since)
        self.comm = comm.Dup()
        self.size, self.rank = self.comm.size, self.comm.rank
        machine = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.on_machine = machine.size
        machine.Free()
        self._status = MPI.Status()
        self._sending: list[MPI.Request] = []

    def send(self, peer: int, tag: int, message: bytes) -> None:
        self._sending.append(self.comm.Isend([message, MPI.BYTE], peer, tag))

    def poll(self, peer: int) -> tuple[int, bytearray] | None:
        if not self.comm.Iprobe(peer, MPI.ANY_TAG, self._status):
            return None
        tag, message = self._status.tag, bytearray(self._status.count)
        self.comm.Recv([message, MPI.BYTE], peer, tag)
        return tag, message

    def has_sent(self) -> bool:
        if MPI.Request.Testall(self._sending):
            self._sending.clear()
        return not self._sending


def team_of(comm: Any) -> Team:
    """Return a communicator's team, which is made once and lives as long as it does."""
    team: Team | None = comm.Get_attr(_key())
    if team is None:
        ctrl_c = CtrlC()
        try:
            with ctrl_c.watched(), ctrl_c:  # until all ranks have come, none can be told of it
                comm.Set_attr(_key(), team := Team(MpiPost(comm)))
        except KeyboardInterrupt:
            with nullcontext() if team is None else team.together():
                raise
    return team


@functools.cache
def _key() -> int:
    return int(MPI.Comm.Create_keyval(delete_fn=lambda comm, key, team: team.post.comm.Free()))
