import pytest
from playwright.sync_api import sync_playwright

from permitline.plant import load_plant
from permitline_host._console import users
from tests.host.console.browser import CHROMIUM, launch
from tests.host.console.served import Client, Served


@pytest.fixture(autouse=True)
def cheap_hashes(monkeypatch):
    monkeypatch.setattr(users, "_COST", (10, 1, 1))


@pytest.fixture
def served(tmp_path):
    served = Served(load_plant("bench"), tmp_path)
    yield served
    served.close()


@pytest.fixture
def client(served):
    return Client(served)


@pytest.fixture(scope="module")
def browser():
    """Not for the session: while Playwright is open, no other test can run an event loop."""
    if CHROMIUM is None:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = launch(playwright)
        yield browser
        browser.close()
