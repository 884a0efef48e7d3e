"""Open a page in headless Chromium: a screenshot, or the DOM that the browser built."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


def screenshot(page, out, *, width=1100, height=900, wait=0.0):
    """Write a PNG of `page`, a URL or a file, after `wait` seconds of page time."""
    out = Path(out).resolve()
    _chromium(page, wait, f"--screenshot={out}", f"--window-size={width},{height}")
    assert out.is_file(), f"Chromium wrote no screenshot of {page}"
    return out


def dumped_dom(page, *, wait=0.0):
    """The HTML of `page`, a URL or a file, once loaded and after `wait` seconds of page time."""
    return _chromium(page, wait, "--dump-dom")


def _chromium(page, wait, *action):
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--hide-scrollbars",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root otherwise
    if wait:
        flags.append(f"--virtual-time-budget={round(1000 * wait)}")
    url = page if "://" in str(page) else Path(page).resolve().as_uri()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [program, *flags, f"--user-data-dir={profile}", *action, url]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout
