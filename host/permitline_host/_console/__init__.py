"""The operator console: one page with a choice of screens. docs/console.md describes its use.

    console = mount(app, service, users=Path("users.json"), hosts=["eps.lab.example"])
    console = mount_site(app, keeping, Site("Booster", "MON", [Screen("", "launcher", "Home")]))
    print(url + console.login_path())            # logs in one expert, once

`mount` is for a plant, and `mount_site` for any other service. A further screen is a module in
static/pages/ and a `Screen`. It gets live data from `console.feed.put`, and routes from
`console.guard.route` and `console.guard.action`.
"""

from .console import mount
from .site import ALARMS, HISTORY, TRENDS, Console, Screen, Site, mount_site

__all__ = ["ALARMS", "HISTORY", "TRENDS", "Console", "Screen", "Site", "mount", "mount_site"]
