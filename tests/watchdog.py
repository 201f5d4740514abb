"""A pytest plugin that ends the hangs which pytest-timeout cannot.

Its timer needs the GIL, is dropped once a test has failed, and does not cover collection or
Python's exit. faulthandler's is a C thread, which prints every stack and ends the process.
"""

import faulthandler
import os

import pytest
from pytest_timeout import get_env_settings, is_debugging

GRACE = 1.1  # lets pytest-timeout go first, since its report includes the test's output
EXIT_SECONDS = 60


class Watchdog:
    def __init__(self, seconds):
        self._suite_seconds = self._test_seconds = seconds
        self._stderr = os.dup(2)  # before a test's output is captured; needed until the very end

    def _allow(self, seconds):
        if seconds and not is_debugging():
            faulthandler.dump_traceback_later(seconds * GRACE, file=self._stderr, exit=True)
        else:
            faulthandler.cancel_dump_traceback_later()

    def pytest_collectstart(self):
        self._allow(self._suite_seconds)

    @pytest.hookimpl(tryfirst=True)
    def pytest_timeout_set_timer(self, settings):
        self._test_seconds = settings.timeout
        self._allow(self._test_seconds)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_teardown(self):
        self._allow(self._test_seconds)

    def pytest_runtest_logfinish(self):
        self._test_seconds = None  # the next test may have no limit
        self._allow(None)

    def pytest_sessionfinish(self):
        self._allow(self._suite_seconds)

    def pytest_unconfigure(self, config):
        if hasattr(config, "workerinput"):  # of xdist, which waits for the others and the reports
            self._allow(None)
        else:
            self._allow(min(self._suite_seconds or 0, EXIT_SECONDS))


def pytest_configure(config):
    config.pluginmanager.register(Watchdog(get_env_settings(config).timeout))
