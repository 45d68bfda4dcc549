"""The HTML report in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

# Steps through the frames as a reader would, and leaves what it saw in the page.
PROBE = """<script>
const seen = { errors: window.errors, frames: [], title: document.title };
const texts = (query) => [...document.querySelectorAll(query)].map((node) => node.textContent);
const slider = document.getElementById("slider"), map = document.getElementById("map");
const firstColour = (pixels, i) => pixels[i] < 40 && pixels[i + 2] > 150 && pixels[i + 3] > 50;
for (const value of slider ? [0, slider.max] : []) {
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
  const pixels = map.getContext("2d").getImageData(0, 0, map.width, map.height).data;
  let painted = 0;
  for (let i = 0; i < pixels.length; i += 4) painted += firstColour(pixels, i);
  seen.frames.push({ painted, clock: texts("#clock")[0], states: texts("#states .state") });
}
if (slider) {
  const whole = map.toDataURL();
  const after = (button) => (document.getElementById(button).click(), map.toDataURL() === whole);
  seen.unchanged = ["zoom-in", "zoom-fit", "play"].map(after);
  seen.playing = [slider.value, texts("#play")[0]];
  after("play");
}
const names = ["#beacons .name", "#residuals .name", "#robots .name"];
for (const query of [...names, "#counts td", "#warnings li", "dd", "b"])
  seen[query] = texts(query);
seen.requests = performance.getEntriesByType("resource").length;
document.body.textContent = JSON.stringify(seen);
</script>"""


def browse(page, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("the report's browser tests need chromium on the PATH")
    catcher = "<script>window.errors = []; onerror = (message) => errors.push(message)</script>"
    probed = tmp_path / "probed.html"
    probed.write_text(
        page.read_text("utf-8").replace("<body>", "<body>" + catcher) + PROBE, "utf-8"
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=1200,900", "--dump-dom"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    run = subprocess.run([chromium, *flags, probed.as_uri()], capture_output=True, timeout=120)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", run.stdout.decode(), re.S)[1]))
