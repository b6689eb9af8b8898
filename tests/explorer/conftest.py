"""A real browser. Without one these tests skip, unless QQGP_REQUIRE_BROWSER is set, as it is in `.ci/run`."""

import os

import pytest

import qqgp_torch as qq
from benchmarks.browser import Reader, chromium, missing_browser


@pytest.fixture(scope="module")
def browser():
    if reason := missing_browser():
        (pytest.fail if os.environ.get("QQGP_REQUIRE_BROWSER") else pytest.skip)(reason)
    with chromium() as started:
        yield started


@pytest.fixture
def explore(browser, tmp_path):
    """Write a model's page and open it. Afterwards, check that it raised no error and asked for nothing."""
    readers = []

    def opened(model, width=1280, **options):
        path = qq.analysis.explorer(model, tmp_path / f"page{len(readers)}.html", **options)
        readers.append(Reader(browser, path, model.space_, width))
        return readers[-1]

    yield opened
    for reader in readers:
        reader.close()
    assert [fault for reader in readers for fault in reader.faults] == []
