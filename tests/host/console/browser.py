"""The Chromium on PATH, kept off the network, and what tests ask of a page."""

import shutil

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


def launch(playwright):
    return playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
