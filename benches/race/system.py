"""Cores, ports and child processes, and what Linux knows of their CPU time and memory."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

LOOPBACK = "127.0.0.1"
HERE = Path(__file__).parent

Command = Sequence[str | Path]


class Failure(Exception):
    """The run proves nothing: a request failed, or a contender did not do its job."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def find(pattern: str, text: str) -> str:
    """The first group of the first match."""
    match = re.search(pattern, text, re.MULTILINE)
    if match is None:
        raise Failure(f"expected {pattern!r} in:\n{text}")
    return match[1]


def output(*command: str | Path, given: bytes = b"") -> bytes:
    result = subprocess.run(command, input=given, capture_output=True, timeout=60, check=False)
    require(result.returncode == 0, f"{command[0]} failed: {result.stderr.decode()}")
    return result.stdout


@dataclass(frozen=True)
class Cores:
    load: int
    proxy: int
    spare: tuple[int, ...]

    @classmethod
    def choose(cls) -> Self:
        """Takes one thread of each physical core before it takes a second of any."""
        firsts: dict[str, int] = {}
        allowed = sorted(os.sched_getaffinity(0))
        require(len(allowed) >= 2, "the benchmark needs two cores")
        for cpu in allowed:
            siblings = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")
            firsts.setdefault(siblings.read_text() if siblings.exists() else str(cpu), cpu)
        load, proxy, *spare = sorted(allowed, key=lambda cpu: cpu not in firsts.values())
        return cls(load, proxy, tuple(spare))


_ports_given: set[int] = set()


def free_port() -> int:
    while True:
        with socket.create_server((LOOPBACK, 0)) as probe:
            port: int = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


class Process:
    """A child on the given cores. It ends with its `with` block, or with this program if that is killed."""

    def __init__(self, name: str, command: Command, cores: Sequence[int], log: Path) -> None:
        self.name = name
        self.log = log
        confined = ["setpriv", "--pdeathsig", "TERM", "taskset", "--cpu-list", ",".join(map(str, cores))]
        # Appending lets the log be emptied while the child writes to it.
        with log.open("ab") as sink:
            self.started = time.perf_counter()
            self.child = subprocess.Popen(
                [*confined, *command],
                stdin=subprocess.DEVNULL,
                stdout=sink,
                stderr=sink,
                start_new_session=True,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.ended(within=0):
            return
        self.child.terminate()
        if not self.ended(within=5):
            os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()

    def ended(self, within: float) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.child.wait(within)
        return self.child.returncode is not None

    def interrupt(self) -> None:
        self.child.send_signal(signal.SIGINT)

    def last_words(self) -> str:
        return self.log.read_text(errors="replace")[-2000:]

    def wait_until(self, ready: Callable[[], bool], pause: float = 0.01) -> None:
        while not ready():
            if self.child.poll() is not None or time.perf_counter() > self.started + 30:
                raise Failure(f"{self.name} did not become ready:\n{self.last_words()}")
            time.sleep(pause)

    def pids(self) -> list[int]:
        """This process and its descendants."""
        if self.child.poll() is not None:
            raise Failure(f"{self.name} has exited:\n{self.last_words()}")
        family = [self.child.pid]
        for pid in family:
            children = Path(f"/proc/{pid}/task/{pid}/children").read_text()
            family.extend(map(int, children.split()))
        return family

    def cpu_seconds(self) -> float:
        """User plus system time of every thread, ended ones included, as the scheduler counts it."""
        # The clock that clock_getcpuclockid(3) gives. It counts nanoseconds, where /proc counts ticks.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.pids())

    def resident_bytes(self) -> int:
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids())
        return sum(int(find(r"^VmRSS:\s+(\d+) kB", status)) * 1024 for status in statuses)
