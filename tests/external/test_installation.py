"""The binary, installed outside the checkout in both documented ways, runs the demo."""

import os
import tomllib

from demo_session import Demo
from harness import ROOT, run

# Kept between runs and shared by both ways, so that the dependencies are compiled once.
BUILDS = ROOT / "target/installation"


def cargo(folder, *arguments):
    settings = {"CARGO_TARGET_DIR": str(BUILDS), "CARGO_INCREMENTAL": "0"}
    run("cargo", *arguments, "--locked", cwd=folder, env=os.environ | settings, seconds=3600)


def assert_installs_and_runs(folder, *source):
    unoptimised = 'profile.dev.package."*".opt-level=0'
    cargo(folder, "install", *source, "--root", folder, "--debug", "--config", unoptimised)
    with Demo(folder, [folder / "bin/reftoken", "demo"]) as demo:
        demo.assert_printed_lines_work()


def test_from_the_packaged_crate(tmp_path):
    cargo(ROOT, "package", "--allow-dirty", "--no-verify")
    crate = "{name}-{version}".format(**tomllib.loads((ROOT / "Cargo.toml").read_text())["package"])
    # A crate's files all have one fixed date, so cargo would take an earlier run's build for fresh.
    run("tar", "-x", "-m", "-f", BUILDS / f"package/{crate}.crate", cwd=tmp_path)
    assert_installs_and_runs(tmp_path, "--path", tmp_path / crate)


def test_from_git(tmp_path):
    """This installs the last commit, not the working tree."""
    assert_installs_and_runs(tmp_path, "--git", ROOT.as_uri())
