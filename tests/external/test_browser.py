"""Cookies, form posts and navigations, as Chromium sends them."""

from contextlib import ExitStack

import pytest
from harness import Gateway, free_port

OURS, SAME_SITE, CROSS_SITE = "app.shop.test", "blog.shop.test", "other.test"
REAL_TOKEN = '{"sub":"alice"}'
ROUTES = [{"path": "/account", "redirect": "/login"}, {"path": "/", "auth": "optional"}]


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def origin(port):
    """One gateway answers to every name, and Chromium takes each for another origin."""
    return lambda host: f"https://{host}:{port}"


@pytest.fixture
def start(tmp_path, app, tls, port, origin, page):
    """Starts the gateway with more settings, and opens a page of ours."""
    with ExitStack() as stack:

        def start(**settings):
            config = {"listen": f"127.0.0.1:{port}", "upstream": app.url, "tls": tls, "routes": ROUTES}
            stack.enter_context(Gateway(tmp_path, config | settings))
            page.goto(origin(OURS))

        yield start


def script_fetch(page, path, **options):
    """Gives the status and headers that a script of the page sees."""
    script = """async ([path, options]) => {
        const response = await fetch(path, options);
        return [response.status, Object.fromEntries(response.headers)];
    }"""
    return page.evaluate(script, [path, options])


def log_in(page):
    return script_fetch(page, "/login", method="POST", headers={"Reply-Reftoken-Set-Cookie": REAL_TOKEN})


def post_form(page, source, target):
    page.goto(source)
    page.set_content(f'<form method="post" action="{target}/transfer"><button name="sum" value="5">Pay')
    with page.expect_navigation() as navigation:
        page.get_by_role("button").click()
    return navigation.value


def transfers(app):
    return [request for request in app.received if request["target"] == "/transfer"]


def test_the_default_cookie_is_hidden_from_scripts_and_ends_with_the_logout(start, page, origin):
    start()
    status, headers = log_in(page)
    assert status == 200
    assert "reftoken-set-cookie" not in headers
    [cookie] = page.context.cookies()
    assert (cookie["httpOnly"], cookie["secure"], cookie["sameSite"]) == (True, True, "Lax")
    assert page.evaluate("document.cookie = 'theme=dark'; document.cookie") == "theme=dark"

    received = page.goto(f"{origin(OURS)}/account").json()["headers"]
    assert received["reftoken-real-token"] == REAL_TOKEN
    assert received["cookie"] == "theme=dark"

    script_fetch(page, "/logout", method="POST", headers={"Reply-Reftoken-Logout": "1"})
    assert [kept["name"] for kept in page.context.cookies()] == ["theme"]
    page.context.add_cookies([cookie])
    assert page.goto(origin(OURS)).json()["headers"]["reftoken-error"] == "session_unknown"


@pytest.mark.parametrize("source", [OURS, SAME_SITE], ids=["same origin", "trusted origin"])
def test_a_form_post_passes(start, page, origin, app, source):
    start(trusted_origins=[origin(SAME_SITE)])
    log_in(page)
    assert post_form(page, origin(source), origin(OURS)).status == 200
    [transfer] = transfers(app)
    assert (transfer["headers"]["reftoken-real-token"], transfer["body"]) == (REAL_TOKEN, "sum=5")


@pytest.mark.parametrize(("source", "same_site"), [(SAME_SITE, "lax"), (CROSS_SITE, "none")])
def test_a_form_post_from_another_origin_never_reaches_the_app(start, page, origin, app, source, same_site):
    start(sessions={"user": {"cookie": {"same_site": same_site}}})
    log_in(page)
    response = post_form(page, origin(source), origin(OURS))
    assert (response.status, response.headers["content-type"]) == (403, "text/html; charset=utf-8")
    assert "cross_origin" in response.text()
    assert transfers(app) == []


def test_a_link_from_another_site_keeps_the_session(start, page, origin):
    start()
    log_in(page)
    page.goto(origin(CROSS_SITE))
    page.set_content(f'<a href="{origin(OURS)}/account">Account</a>')
    with page.expect_navigation() as navigation:
        page.get_by_role("link").click()
    received = navigation.value.json()["headers"]
    assert (received["sec-fetch-site"], received["reftoken-real-token"]) == ("cross-site", REAL_TOKEN)


def test_a_navigation_is_redirected_and_a_script_gets_the_401(start, page, origin):
    start()
    assert script_fetch(page, "/account")[0] == 401
    assert page.goto(f"{origin(OURS)}/account").json()["target"] == "/login"
    assert page.url == f"{origin(OURS)}/login"


def test_a_refused_navigation_shows_a_page_in_plain_words(start, page, origin):
    start(routes=[{"path": "/private"}, {"path": "/", "auth": "optional"}])
    complaints = []
    page.on("console", lambda message: complaints.append(message.text))
    response = page.goto(origin(OURS) + "/private")
    assert (response.status, page.inner_text("h1")) == (401, "You need to log in")
    assert response.headers["x-request-id"] in page.inner_text("footer")
    assert [text for text in complaints if "Content Security Policy" in text] == []


def test_a_script_on_a_trusted_origin_reads_its_refusal(start, page, origin):
    start(
        routes=[{"path": "/private"}, {"path": "/", "auth": "optional"}], trusted_origins=[origin(SAME_SITE)]
    )
    page.goto(origin(SAME_SITE))
    status, headers = script_fetch(page, origin(OURS) + "/private", credentials="include")
    assert (status, headers["www-authenticate"]) == (401, 'Bearer realm="reftoken"')
