"""`reftoken schema`, read by the `jsonschema` library."""

import json
import re

import pytest
import yaml
from harness import BINARY, ROOT, run
from jsonschema.validators import validator_for

EXAMPLE = (ROOT / "config.example.yaml").read_text()


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(run(BINARY, "schema").stdout)
    dialect = validator_for(schema, default=None)
    assert dialect, "the schema names no known dialect"
    dialect.check_schema(schema)
    return dialect(schema)


def test_it_accepts_the_example(validator):
    validator.validate(yaml.safe_load(EXAMPLE))


def test_it_accepts_the_example_with_its_commented_sections_turned_on(validator):
    section = re.compile(r"^# \w+:\n(#   .*\n)+", re.MULTILINE)
    config = yaml.safe_load(section.sub(lambda found: re.sub(r"(?m)^# ", "", found[0]), EXAMPLE))
    assert {"tls", "issuers", "routes", "signing"} <= config.keys()
    validator.validate(config)


@pytest.mark.parametrize(
    ("right", "wrong", "place"),
    [
        ("trusted_proxies:", "trusted_proxys:", []),
        ("max_ttl:", "maxttl:", ["sessions", "user"]),
        ("http_only:", "httponly:", ["sessions", "user", "cookie"]),
        ("level: info", "level: inof", ["log", "level"]),
        ("\nupstream:", "\n# upstream:", []),
    ],
)
def test_it_refuses_a_mistake_where_it_is(validator, right, wrong, place):
    errors = validator.iter_errors(yaml.safe_load(EXAMPLE.replace(right, wrong)))
    assert [list(error.absolute_path) for error in errors] == [place]
