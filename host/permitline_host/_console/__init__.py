"""The operator console: a page generated from the plant. docs/console.md describes its use.

    console = mount(app, service, users=Path("users.json"), hosts=["eps.lab.example"])
    print(url + console.login_path())            # logs in one expert, once

A further screen is a module in static/pages/, a line in static/screens.js and an address in
`files.PAGES`. It gets live data from `console.feed.put` and routes from `console.guard.route`.
"""

from .console import Console, mount

__all__ = ["Console", "mount"]
