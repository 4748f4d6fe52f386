import re
import shutil

import pytest

from rfm_stream.formats.options import Reading
from tests.monitor.support import monitoring

_SHOWN = "body => [...body.querySelectorAll('header, p, main')].map(each => each.outerHTML).join()"


@pytest.fixture
def monitor():
    with monitoring(reading=Reading(key="sensor")) as monitor:
        yield monitor


@pytest.fixture(scope="module")
def browser():
    from tests.monitor.browser import playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("the page is tested in Chromium: apt-get install chromium")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=["--disable-gpu"])
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A script error, or a request to anywhere else, fails the test."""
    page, faults, requests = browser.new_page(), [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    content = page.locator("body").evaluate(_SHOWN)
    page.close()
    assert faults == []
    assert all(
        url.startswith((requests[0].partition("#")[0], "data:", "blob:")) for url in requests
    )
    assert not re.search(r"NaN|undefined|Infinity|∞", content)
