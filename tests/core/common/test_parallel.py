"""Work that is spread over forked processes always comes to an end."""

import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import closing
from itertools import count
from pathlib import Path
from threading import Thread

import pytest

from dsprt.common.parallel import in_order
from dsprt.errors import PluginError, RunError
from support import cli

LARGER_THAN_A_PIPE = 20_000_000


def in_forks(work, tasks):
    return in_order(work, tasks, workers=2, is_interpreted=True)


def test_forks_give_their_results_in_the_order_of_the_tasks():
    tasks = [bytes([number]) * (1_000_000 if number % 3 else 1) for number in range(30)]
    results = list(in_forks(lambda task: (task * 2, os.getpid()), tasks))
    assert [doubled for doubled, _ in results] == [task * 2 for task in tasks]
    assert len({pid for _, pid in results} - {os.getpid()}) == 2


def test_work_can_be_given_up_while_forks_send_their_results():
    before = multiprocessing.active_children()
    for _ in range(5):
        with closing(in_forks(lambda _: bytes(LARGER_THAN_A_PIPE), count())) as results:
            assert len(next(results)) == LARGER_THAN_A_PIPE
    assert multiprocessing.active_children() == before


def test_a_fork_that_dies_while_it_sends_its_result_is_an_error():
    def is_sending():
        """Whether the main thread waits in a system call whose third argument is a large size."""
        call = Path(f"/proc/self/task/{os.getpid()}/syscall").read_text().split()
        return len(call) > 3 and 0 <= int(call[3], 16) - LARGER_THAN_A_PIPE < 1000

    def die_while_sending():
        while not is_sending():
            pass
        os.kill(os.getpid(), signal.SIGKILL)

    def work(_):
        Thread(target=die_while_sending).start()
        return bytes(LARGER_THAN_A_PIPE)

    with pytest.raises(RunError, match="has died"):
        sum(map(len, in_forks(work, range(1000))))


def test_a_fork_s_error_is_raised_with_the_place_where_it_arose():
    def faulty(_):
        raise PluginError("It went wrong.")

    with pytest.raises(PluginError) as caught:
        list(in_forks(faulty, range(4)))
    assert str(caught.value) == "It went wrong."
    assert "in faulty" in caught.value.__notes__[0]


def test_a_program_that_leaves_its_work_unfinished_still_exits():
    program = (
        "from dsprt.common.parallel import in_order\n"
        "results = in_order(abs, range(-9, 0), workers=2, is_interpreted=True)\n"
        "print(next(results))"
    )
    command = [sys.executable, "-c", program]
    assert subprocess.check_output(command, text=True, timeout=cli.PATIENCE_S) == "9\n"
