"""The Chromium on PATH, kept off the network, and what tests ask of a page."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect

PATIENCE_MS = 90_000

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]

# Every element, or mark, that is painted in any shade of green.
GREEN = """() => [...document.querySelectorAll("body *")].filter((element) =>
  [null, "::before"].some((part) => {
    const style = getComputedStyle(element, part);
    return [style.color, style.backgroundColor, style.borderTopColor, style.boxShadow].some((c) => {
      const [r, g, b] = c.match(/[0-9.]+/g)?.map(Number) ?? [];
      return g > r + 3 && g > b + 3;
    });
  })).map((element) => element.outerHTML.slice(0, 80))"""
SOME_GREEN = f"() => ({GREEN})().length"


def launch(playwright):
    return playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@contextmanager
def opened(browser):
    """A page that fails the test if a script throws, or its own policy refuses something."""
    context = browser.new_context(viewport={"width": 1366, "height": 768})
    context.set_default_timeout(PATIENCE_MS)
    expect.set_options(timeout=PATIENCE_MS)
    page, errors = context.new_page(), []
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("console", lambda line: "Content Security" in line.text and errors.append(line.text))
    yield page
    context.close()
    assert errors == []


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def go(page, tab):
    page.locator(".top nav").get_by_role("link", name=tab).click()


def confirm(page, verb, **fields):
    dialog = page.get_by_role("dialog")
    for label, text in fields.items():
        dialog.get_by_label(label).fill(text)
    press(dialog, verb)
    expect(dialog).to_have_count(0)


def verdict(page, word):
    expect(page.locator(".verdict strong")).to_have_text(word)
