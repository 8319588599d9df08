"""What can be checked of the Dockerfile without building it. test_image_runs.py builds and runs it."""

import re
import subprocess
import tomllib
from fnmatch import fnmatch

from charts import render
from harness import ROOT, TOOLS

DOCKERFILE = (ROOT / "Dockerfile").read_text()
CARGO = tomllib.loads((ROOT / "Cargo.toml").read_text())


def instruction(name):
    return re.findall(rf"^{name} (.+)$", DOCKERFILE, re.MULTILINE)


def in_context(file):
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    everything, *exceptions = [line for line in lines if line and not line.startswith("#")]
    assert everything == "*" and all(line.startswith("!") for line in exceptions)
    path = (ROOT / file).resolve().relative_to(ROOT)
    return any(fnmatch(str(part), line[1:]) for part in (path, *path.parents) for line in exceptions)


def test_hadolint_finds_nothing():
    command = [TOOLS / "hadolint", "--failure-threshold", "style", ROOT / "Dockerfile"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr


def test_only_the_build_stage_has_a_base_image_and_that_is_the_crates_rust():
    build, *others = instruction("FROM")
    assert build == f"rust:{CARGO['package']['rust-version']}-trixie AS build"
    assert {stage.split()[0] for stage in others} == {"scratch"}


def test_the_context_has_all_that_the_build_reads():
    needed = ["Cargo.toml", "Cargo.lock", "scripts/build-release", *ROOT.glob("build.rs")]
    for kind, folder in {
        "bench": "benches",
        "test": "tests",
        "example": "examples",
        "bin": "src/bin",
    }.items():
        needed += [target.get("path", f"{folder}/{target['name']}.rs") for target in CARGO.get(kind, [])]
    for source in [*ROOT.glob("src/**/*.rs"), *ROOT.glob("benches/train/**/*.rs")]:
        included = re.findall(r'include_(?:str|bytes)!\(\s*"([^"]+)"', source.read_text())
        needed += [source, *(source.parent / name for name in included)]
    assert [file for file in needed if not in_context(file)] == []
    assert not any(map(in_context, ["target/debug/reftoken", ".git/config", "tls.key"]))


def test_the_image_and_the_chart_agree():
    release = render()
    context = release.pod["securityContext"]
    assert instruction("USER") == [f"{context['runAsUser']}:{context['runAsGroup']}"]
    assert re.findall(r'"([^"]+)"', *instruction("CMD")) == release.gateway["args"]
    assert instruction("EXPOSE") == [
        " ".join(str(port["containerPort"]) for port in release.gateway["ports"])
    ]
    # In exec form, so that the gateway gets SIGTERM; on the PATH, for `kubectl exec`.
    (entrypoint,) = re.findall(r'^\["(.+)"\]$', *instruction("ENTRYPOINT"))
    assert entrypoint == "/usr/local/bin/reftoken"
    assert any(copy.endswith(f" {entrypoint}") for copy in instruction("COPY"))
