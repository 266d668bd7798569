"""Headless Chromium, with everything that a page does wrong written down."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright

from support import cli

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@asynccontextmanager
async def page_at(address, width=1280, height=800):
    """Fails on leaving if the page logged an error, opened a dialog or asked another origin."""
    wrongs, origin = [], "/".join(address.split("/")[:3])
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=cli.tool("chromium"), args=QUIET)
        page = await browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(1000 * cli.PATIENCE_S)
        page.on("console", lambda line: line.type == "error" and wrongs.append(line.text))
        page.on("pageerror", lambda error: wrongs.append(error))
        page.on("dialog", lambda dialog: wrongs.append(dialog))
        page.on(
            "request", lambda asked: asked.url.startswith((origin, "data:")) or wrongs.append(asked)
        )
        await page.goto(address)
        yield page
        assert wrongs == []
        await browser.close()
