"""`reftoken completions`, with a real bash."""

import pytest
from harness import BINARY, run


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("reftoken se", ["serve", "sessions"]), ("reftoken serve --up", ["--upstream"])],
)
def test_bash_completes_commands_and_flags(tmp_path, typed, offered):
    (tmp_path / "completion").write_text(run(BINARY, "completions", "bash").stdout)
    script = f"""source ./completion
        COMP_WORDS=({typed}) COMP_CWORD={typed.count(" ")}
        _reftoken reftoken "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
        echo "${{COMPREPLY[@]}}" """
    assert run("bash", "-c", script, cwd=tmp_path).stdout.split() == offered


@pytest.mark.parametrize("shell", ["zsh", "fish", "elvish", "powershell"])
def test_each_other_shell_gets_the_flags(shell):
    assert "admin-listen" in run(BINARY, "completions", shell).stdout
