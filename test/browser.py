"""The HTML report in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

PROBE = Path(__file__).with_name("probe.js").read_text("utf-8")
CATCHER = "<script>window.errors = []; onerror = (message) => errors.push(message)</script>"
COLLECTOR = """<script>window.seen = {};
onload = () => (document.body.textContent = JSON.stringify(seen))</script>"""


def browse(page, tmp_path):
    return browse_all({"page": (page, 1200, 900)}, tmp_path)["page"]


def browse_all(pages, tmp_path):
    """What probe.js sees of each page, in a frame of its width and height, with one browser."""
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("the report's browser tests need chromium on the PATH")
    outer = COLLECTOR
    for name, (page, width, height) in pages.items():
        text = page.read_text("utf-8").replace("<body>", "<body>" + CATCHER)
        inner = html.escape(f"{text}<script>{PROBE}</script>")
        outer += (
            f'<iframe name="{name}" width="{width}" height="{height}" srcdoc="{inner}"></iframe>'
        )
    probed = tmp_path / "probed.html"
    probed.write_text(f'<!DOCTYPE html><meta charset="utf-8">{outer}', "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=1200,900", "--dump-dom"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    run = subprocess.run([chromium, *flags, probed.as_uri()], capture_output=True, timeout=120)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", run.stdout.decode(), re.S)[1]))
