"""Opening a page in headless Chromium."""

import html
import json
import re
import shutil
import subprocess

import pytest

FLAGS = (
    *("--headless", "--no-sandbox", "--disable-gpu", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update"),
)


def evaluate(page, script):
    """What the body of a JavaScript function returns once the page has loaded."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    probe = page.with_name("probe.html")
    answer = f"document.body.textContent = 'ANSWER' + JSON.stringify((() => {{ {script} }})()) + 'END'"
    probe.write_bytes(page.read_bytes() + f"<script>onload = () => {answer}</script>".encode())
    command = [browser, *FLAGS, f"--user-data-dir={page.parent / '.profile'}", "--dump-dom", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout
    return json.loads(html.unescape(re.search("ANSWER(.*)END", dom)[1]))
