"""The shell on a real pseudo-terminal, seen through a terminal emulator."""

import os
import re
import shutil
import stat
import time

import pexpect
import pyte
import pytest

from tests.shell.conftest import COMMAND
from tests.waiting import PATIENCE, wait_until

CTRL_C, CTRL_D, CTRL_R = "\x03", "\x04", "\x12"
ENDLESS_LOAD = "CREATE TABLE t FROM random_walks(100000000000, 1);"


class Terminal:
    def __init__(self, *arguments):
        self.screen = pyte.Screen(80, 40)
        self.received = ""
        self._stream = pyte.Stream(self.screen)
        self.process = pexpect.spawn(
            COMMAND[0], [*COMMAND[1:], *arguments], dimensions=(40, 80), encoding="utf-8"
        )

    @property
    def text(self):
        return "\n".join(line.rstrip() for line in self.screen.display).rstrip()

    def wait_for(self, pattern):
        deadline = time.monotonic() + PATIENCE  # for the whole wait: a progress bar is never quiet
        while not re.search(pattern, self.text):
            try:
                if (left := deadline - time.monotonic()) <= 0:
                    raise pexpect.TIMEOUT(pattern)
                data = self.process.read_nonblocking(65536, left)
            except (pexpect.TIMEOUT, pexpect.EOF):
                pytest.fail(f"{pattern!r} did not appear on:\n{self.text}")
            self.received += data
            self._stream.feed(data)

    def type(self, keys, until):
        self.process.send(keys)
        self.wait_for(until)

    def exit_status(self):
        self.process.expect(pexpect.EOF, PATIENCE)
        wait_until(lambda: not self.process.isalive())
        return self.process.exitstatus


@pytest.fixture
def start():
    terminals = []

    def start(*arguments):
        terminals.append(Terminal(*arguments))
        return terminals[-1]

    yield start
    for terminal in terminals:
        terminal.process.close(force=True)


@pytest.fixture
def terminal(shell, start):
    terminal = start("sample.dumpy")
    terminal.wait_for(r"dumpy>$")
    return terminal


def test_a_newcomer_is_told_what_to_type(start):
    terminal = start()
    terminal.wait_for(r"(?s)temporary.*CREATE TABLE.*SELECT KNN.*\.help.*dumpy>$")
    terminal.type("help\r", until=r"(?s)\.schema.*dumpy>$")
    terminal.process.send("exit\r")
    assert terminal.exit_status() == 0


def test_a_dumb_terminal_gets_no_colours_or_cursor_moves(start, monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    terminal = start()
    terminal.wait_for(r"dumpy>$")
    terminal.type("SELECT\r6 * 7;\r", until=r" 42 │\n.*\n1 row\ndumpy>$")
    assert not re.search(r"\x1b\[[\d;]*[mA-D]", terminal.received)


def test_editing_completion_errors_and_plots(terminal):
    terminal.type("SELECT KNN 2 id, ';' AS x\r", until=r"\.\.\.>$")
    terminal.type("FROM be\t", until=r"\.\.\.> FROM beats$")
    keyword, name = (terminal.screen.buffer[terminal.screen.cursor.y][x] for x in (7, 12))
    assert (keyword.fg, name.fg) == ("blue", "default")
    terminal.type(" NEAR ROW 0;\r", until=r"│  2 │ ; │\n.*\n2 rows\ndumpy>$")
    terminal.type(".plot\r", until=r"(?s)[⠁-⣿].*id 2, distance 0\.\d+\ndumpy>$")
    terminal.type("BEGIN; SELECT nope FROM beats;\r", until=r"(?s)Error: .*nope.*dumpy\*>$")
    terminal.type("DELETE FROM beats" + CTRL_C, until=r"DELETE FROM beats\ndumpy\*>$")
    terminal.type("SELECT count(*) FROM beats;\r", until=r" 3 │\n.*\n1 row\ndumpy\*>$")
    terminal.type("SELECT\r", until=r"\.\.\.>$")
    terminal.type(CTRL_D, until="rolled back")
    assert terminal.exit_status() == 0


def test_history_lasts_and_is_private(terminal, start):
    terminal.type("SELECT 6 * 7;\r", until=r"1 row\ndumpy>$")
    terminal.type("SELECT 0;\r" + CTRL_D, until=r"(?s)1 row.*1 row")
    assert terminal.exit_status() == 0
    assert stat.S_IMODE(os.stat(".dumpydb_history").st_mode) == 0o600

    again = start()
    again.wait_for(r"dumpy>$")
    again.type(CTRL_R + "6 *", until=r"SELECT 6 \* 7;")
    again.type("\r\r", until=r" 42 │")


def test_a_slow_statement_shows_progress_and_ctrl_c_cancels_only_it(terminal):
    terminal.type(ENDLESS_LOAD + "\r", until=r"\d% .*\d:\d\d:\d\d left")
    terminal.type(CTRL_C, until=r"Interrupted\.\ndumpy>$")
    assert " left" not in terminal.text
    assert not terminal.screen.cursor.hidden
    terminal.type(".tables\r", until=r"(?s)│ beats .*\n1 row\ndumpy>$")


@pytest.mark.skipif(not shutil.which("less"), reason="needs less")
def test_long_output_goes_to_the_pager(shell, terminal):
    shell.connection.execute("CREATE TABLE t FROM random_walks(5000, 300)")
    terminal.type("SELECT id, series, series FROM t;\r", until=r"│ +30 │.*\n(.*\n)*:$")
    assert {len(line) for line in terminal.text.splitlines() if "│" in line} == {80}
    terminal.type(" ", until=r"│ +60 │")
    terminal.type("q", until=r"dumpy>$")
    assert "4999" not in terminal.received


def test_stored_control_characters_never_reach_the_terminal(shell, start):
    attack = "\x1b]0;owned\x07\x9b2J"
    shell.connection.execute("UPDATE beats SET patient = ?", [attack])
    shell.connection.execute(f'ALTER TABLE beats RENAME TO "{attack}"')
    select = f'SELECT KNN 1 FROM "{attack}" NEAR ROW 0;\n'
    modes = "".join(f".mode {mode}\n{select}" for mode in ("box", "csv", "json", "line"))
    terminal = start("sample.dumpy", f"{modes}.plot\n.schema\n.dump\n.{attack}")
    terminal.wait_for("There is no command")
    assert terminal.exit_status() == 1
    assert terminal.received.count("owned") >= 7
    assert not re.search("\x1b]|\x07|\x9b", terminal.received)
