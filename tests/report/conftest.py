import os
import shutil

import pytest

# Without these Chromium tries to reach its maker's servers at every start.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("MACROSVAR_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("no Chromium on the path; install it, or name it in MACROSVAR_CHROMIUM")
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright drives the browser")
    with playwright.sync_playwright() as driver:
        started = driver.chromium.launch(executable_path=program, args=FLAGS)
        yield started
        started.close()


@pytest.fixture
def visit(browser):
    """Open a file, offline. The test fails on any error in the page, or any request for more than the file."""
    context, faults = browser.new_context(offline=True, viewport={"width": 1300, "height": 1000}), []
    context.set_default_timeout(120_000)

    def opened(path, framed=False):
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda asked: asked.url.startswith((path.as_uri(), "data:")) or faults.append(asked.url))
        page.goto(path.as_uri())
        inner = page.frames[1] if framed else page
        inner.locator("#status", has_text="Opening").wait_for(state="hidden")
        assert inner.locator("#status").is_hidden(), inner.inner_text("#status")
        return inner

    yield opened
    context.close()
    assert not faults
