"""The demo's curl lines, and its page in Chromium."""

import re

import pytest
from demo_session import Demo
from playwright.sync_api import expect

expect.set_options(timeout=30_000)


@pytest.fixture
def demo(tmp_path):
    with Demo(tmp_path) as running:
        yield running


def log_in(page, demo, name):
    page.goto(demo.url)
    expect(page.get_by_role("status")).to_have_text("Logged out")
    page.get_by_label("Name").fill(name)
    page.get_by_role("button", name="Log in").click()
    expect(page.get_by_role("status")).to_have_text(f"Logged in as {name}")


def test_the_printed_curl_lines_log_in_and_out(demo):
    demo.assert_printed_lines_work()


def test_the_page_shows_both_sides_and_logs_out(page, demo):
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    browser_side, app_side = page.locator("#browser"), page.locator("#app")

    log_in(page, demo, "alice")
    [cookie] = page.context.cookies()
    expect(browser_side).to_have_text(f"cookie: reftoken={cookie['value']}")
    expect(app_side).to_contain_text(re.compile(r'reftoken-real-token: \{.*"sub":"alice"'))
    expect(app_side).to_contain_text("x-user: alice")
    expect(app_side).not_to_contain_text(cookie["value"])

    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("status")).to_have_text("Logged out")
    expect(browser_side).to_have_text("No cookie.")
    expect(app_side).to_have_text("No token.")
    assert errors == []


@pytest.mark.parametrize("name", ["<img src=x><b>bob</b>", "Zoë 山田"])
def test_a_name_is_shown_as_it_was_typed(page, demo, name):
    log_in(page, demo, name)
    expect(page.locator("#app")).to_contain_text(name)
    expect(page.locator("img, b")).to_have_count(0)
