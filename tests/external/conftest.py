import os
import shutil

import pytest
from harness import EchoApp
from openssl_keys import certificate, private_key
from playwright.sync_api import sync_playwright

# Every client here talks to loopback, whatever proxy the machine has.
os.environ["no_proxy"] = f"127.0.0.1,{os.environ.get('no_proxy', os.environ.get('NO_PROXY', ''))}"


@pytest.fixture
def app():
    with EchoApp() as server:
        yield server


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    """A `tls` section. Its certificate is self-signed, so clients take it as their CA."""
    key = private_key(tmp_path_factory.mktemp("tls"), "P-256")
    return {"cert": str(certificate(key)), "key": str(key)}


@pytest.fixture(scope="module")
def chromium():
    found = shutil.which("chromium") or shutil.which("chromium-browser")
    assert found, "chromium is not on PATH; scripts/install-test-tools installs it"
    # Names under .test lead to loopback, and no other name leads anywhere.
    names = "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        arguments = [f"--host-resolver-rules={names}", "--no-proxy-server", "--disable-quic"]
        with playwright.chromium.launch(executable_path=found, args=arguments) as browser:
            yield browser


@pytest.fixture
def page(chromium):
    """A tab with no cookies, which accepts self-signed certificates."""
    with chromium.new_context(ignore_https_errors=True) as context:
        yield context.new_page()
