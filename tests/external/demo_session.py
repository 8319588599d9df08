"""`reftoken demo`, used as a newcomer uses it."""

import json
import re

from harness import BINARY, Process, run


class Demo(Process):
    """Ready once entered."""

    def __init__(self, folder, command=(BINARY, "demo")):
        # The usual port may be that of another test run.
        super().__init__([*command, "--listen", "127.0.0.1:0"], folder / "demo.log", cwd=folder)

    def __enter__(self):
        try:
            self.line_with("Press Ctrl-C")
        except BaseException:
            self.__exit__()
            raise
        self.url = self.line_with("reftoken demo: ").split()[-1]
        return self

    def assert_printed_lines_work(self):
        """Pastes the indented lines into a shell, as they are."""
        script = "".join(re.findall(r"^  .*\n", self.log.read_text(), re.MULTILINE))
        reference, *answers = run("sh", "-e", "-c", script).stdout.splitlines()
        used, logout, used_again = map(json.loads, answers)
        assert re.fullmatch(r"[\w-]{43}", reference)
        received = used["app_received"]
        assert json.loads(received.pop("reftoken-real-token")) == {"sub": "alice", "role": "admin"}
        assert received == {"x-user": "alice"}
        assert logout == {"logged_out": True}
        assert used_again["code"] == "session_unknown"
