import pytest
from harness import EchoApp


@pytest.fixture
def app():
    with EchoApp() as server:
        yield server
