"""The README's commands and the manual's first example, run as they are written but for their ports."""

import os
import re
import shlex
import signal
import socket
from pathlib import Path

from demo_session import Demo
from harness import BINARY, ROOT, Process, eventually, free_port, run

README = ROOT / "README.md"


class Terminal(Process):
    """A shell that takes its background jobs with it when it is closed."""

    def __init__(self, script, folder):
        path = f"{Path(BINARY).resolve().parent}{os.pathsep}{os.environ['PATH']}"
        options = {"cwd": folder, "env": os.environ | {"PATH": path}, "start_new_session": True}
        super().__init__(["sh", "-c", f"{script}\nwait"], folder / "terminal.log", **options)

    def __exit__(self, *_):
        if self.child.poll() is None:
            os.killpg(self.child.pid, signal.SIGTERM)
        super().__exit__()


def blocks(language, text):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_the_first_command_runs_the_demo(tmp_path):
    words = shlex.split(blocks("sh", README.read_text())[0], comments=True)
    assert words[:4] == ["cargo", "run", "--release", "--"]
    # The binary under test stands in for a release build, which takes minutes.
    with Demo(tmp_path, [BINARY, *words[4:]]) as demo:
        demo.assert_printed_lines_work()


def test_the_second_command_is_the_one_that_runs_these_tests():
    [command] = shlex.split(blocks("sh", README.read_text())[1], comments=True)
    assert command == "scripts/test"
    assert os.access(ROOT / command, os.X_OK)


def test_the_first_session_logs_in_and_out(tmp_path):
    section = (ROOT / "docs/sessions.md").read_text().split("\n## A first session\n")[1].split("\n## ")[0]
    ports = {"3000": free_port(), "8400": free_port()}
    section = re.sub(r"\b(3000|8400)\b", lambda usual: str(ports[usual[0]]), section)
    listeners = f"--listen 127.0.0.1:{ports['8400']} --admin-listen 127.0.0.1:0"
    start, use = blocks("sh", section)[:2]
    (tmp_path / "app.py").write_text(blocks("python", section)[0])
    (tmp_path / "reftoken.yaml").write_text(blocks("yaml", section)[0])

    with Terminal(start.replace("reftoken serve", f"reftoken serve {listeners}"), tmp_path) as terminal:
        terminal.line_with("ready")
        eventually(lambda: is_listening(ports["3000"]), "the page's app")
        output = run("sh", "-e", "-c", use, cwd=tmp_path).stdout
    assert re.search(r'You are {"sub":"ann"}.*session_unknown', output, re.DOTALL), output
