"""docs/tutorial.md from top to bottom, with the app, configuration and commands of the page itself.

Only the ports differ from what a reader types.
"""

import re
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import pytest
from harness import BINARY, ROOT, eventually, fetch, free_port, subfolder
from test_readme import Terminal, blocks, is_listening

PAGE = ROOT / "docs/tutorial.md"


class Reader:
    """Follows the page in an empty folder."""

    def __init__(self, folder):
        self.logs, self.folder, self.terminals = folder, subfolder(folder, "shop"), count()
        self.installed = subfolder(folder, "bin")
        (self.installed / "reftoken").symlink_to(Path(BINARY).resolve())
        self.ports = {usual: free_port() for usual in ("3000", "8400", "8402")}
        self.text = re.sub(r"\b(3000|8400|8402)\b", lambda usual: str(self.ports[usual[0]]), PAGE.read_text())
        self.home = re.search(r"Open <(http://.*?)>", self.text)[1]
        self.passwords = dict(re.findall(r"in as `(\w+)` with the password `(\w+)`", self.text))

    def step(self, number):
        return self.text.split(f"\n## {number}. ")[1].split("\n## ")[0]

    def add_to(self, name, language, step):
        [block] = blocks(language, self.step(step))
        assert f"`{name}`" in self.step(step)
        with (self.folder / name).open("a") as file:
            file.write(block)

    def terminal(self, script):
        logs = subfolder(self.logs, f"terminal-{next(self.terminals)}")
        return Terminal(f"set -e\nPATH='{self.installed}':$PATH\ncd '{self.folder}'\n{script}", logs)

    def run(self, script):
        """Gives the output of commands that end by themselves."""
        with self.terminal(script) as terminal:
            assert terminal.child.wait(60) == 0, terminal.log.read_text()
            return terminal.log.read_text()

    @contextmanager
    def app(self):
        self.add_to("app.py", "python", 1)
        [command] = blocks("sh", self.step(1))
        with self.terminal(command):
            eventually(lambda: is_listening(self.ports["3000"]), "the tutorial's app")
            yield

    @contextmanager
    def gateway(self, command):
        on_a_free_port = command.replace("reftoken serve", "reftoken serve --admin-listen 127.0.0.1:0")
        with self.terminal(on_a_free_port) as terminal:
            terminal.line_with(" ready")
            yield terminal
        assert "WARN" not in terminal.log.read_text()
        # A closed port is not enough, because a draining gateway still answers on the browser's connections.
        eventually(lambda: " stopped" in terminal.log.read_text(), "the gateway to stop")

    def log_in(self, window, name):
        window.goto(self.home)
        submit_login(window, name, self.passwords[name])
        assert heading(window) == f"Hello, {name}"


@pytest.fixture
def reader(tmp_path):
    reader = Reader(tmp_path)
    with reader.app():
        yield reader


@pytest.fixture
def new_window(chromium):
    """Opens a window that shares no cookies with the others."""
    with ExitStack() as stack:
        yield lambda: stack.enter_context(chromium.new_context()).new_page()


def press(window, role, name):
    with window.expect_navigation() as navigation:
        window.get_by_role(role, name=name, exact=True).click()
    return navigation.value


def submit_login(window, name, password):
    window.get_by_label("Name").fill(name)
    window.get_by_label("Password").fill(password)
    press(window, "button", "Log in")


def heading(window):
    return window.inner_text("h1")


def heading_after_reload(window):
    window.reload()
    return heading(window)


def log_in_with_a_cookie(reader, window):
    window.goto(reader.home)
    submit_login(window, "bob", reader.passwords["ann"])
    assert (heading(window), window.context.cookies()) == ("Wrong name or password", [])

    reader.log_in(window, "bob")
    [cookie] = window.context.cookies()
    assert (cookie["name"], cookie["httpOnly"]) == ("reftoken", True)
    assert re.fullmatch(r"[\w-]{43}", cookie["value"]), "the cookie holds a reference and nothing else"
    assert b"Please log in" in fetch(reader.home, {"Reftoken-Real-Token": '{"sub":"ann"}'})[2]


def protect_the_admin_page(reader, window, gateway):
    press(window, "link", "Admin page")
    assert heading(window) == "Admin page"

    reader.add_to("reftoken.yaml", "yaml", 3)
    gateway.line_with(re.search(r"logs `(.*?)`", reader.step(3))[1])
    assert window.reload().status == 403

    admin_page = window.url
    window.goto(reader.home)
    press(window, "button", "Log out")
    window.goto(admin_page)
    assert (window.url, heading(window)) == (f"{reader.home}login", "Please log in")

    submit_login(window, "ann", reader.passwords["ann"])
    press(window, "link", "Admin page")
    assert heading(window) == "Admin page"


def log_out_everywhere(reader, laptop, phone, bobs):
    reader.log_in(phone, "ann")
    reader.log_in(bobs, "bob")
    assert heading_after_reload(laptop) == "Hello, ann"

    press(phone, "button", "Log out everywhere")
    assert heading(phone) == heading_after_reload(laptop) == "Please log in"
    assert heading_after_reload(bobs) == "Hello, bob"


def revoke_from_a_terminal(reader, bobs):
    [commands] = blocks("sh", reader.step(6))
    _, session, outcome = reader.run(commands).splitlines()
    assert "bob" in session.split()
    assert f"prints `{outcome}`" in reader.step(6)
    assert heading_after_reload(bobs) == "Please log in"


def test_every_step_does_what_the_page_says(reader, new_window):
    window = new_window()
    reader.add_to("reftoken.yaml", "yaml", 2)
    [serve] = blocks("sh", reader.step(2))
    with reader.gateway(serve) as gateway:
        log_in_with_a_cookie(reader, window)
        protect_the_admin_page(reader, window, gateway)

    make_secrets, serve = blocks("sh", reader.step(4))
    reader.run(make_secrets)
    reader.add_to("reftoken.yaml", "yaml", 4)
    with reader.gateway(serve):
        # The login form is there to be filled in, so the session that was in memory has gone.
        reader.log_in(window, "ann")

    with reader.gateway(serve):
        assert heading_after_reload(window) == "Hello, ann"
        bobs = new_window()
        log_out_everywhere(reader, window, new_window(), bobs)
        revoke_from_a_terminal(reader, bobs)


def test_the_app_escapes_the_users_name(reader):
    app = f"http://127.0.0.1:{reader.ports['3000']}"
    assert b"Hello, &lt;i&gt;" in fetch(app, {"Reftoken-Real-Token": '{"sub":"<i>"}'})[2]
