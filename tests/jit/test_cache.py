"""Kernels are compiled again, with the notice, whenever the cache cannot be trusted."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

# The real cache, around two small kernels. One is inlined into the other from its own file.
INNER = "from sktdpc_scale.jit.compile import inline\n@inline\ndef inner():\n    return {}\n"
OUTER = """
from sktdpc_scale.kernels.inner import inner
from sktdpc_scale.jit.compile import kernel
@kernel
def outer(x: int) -> int:
    return x + inner()
"""
PROGRAM = """
from sktdpc_scale.jit import compile as jit
from sktdpc_scale.kernels import outer
jit.compile_missing(lambda: print("notice"), lambda: False)
print(outer.outer(0))
"""


@pytest.fixture
def kernels():
    folder = Path("sktdpc_scale/kernels")
    folder.mkdir(parents=True)
    shutil.copytree(ROOT / "sktdpc_scale" / "jit", folder.parent / "jit")
    for name in ("simd.py", "threads.py"):
        (folder.parent / "jit" / name).unlink()
    (folder.parent / "__init__.py").touch()
    (folder / "inner.py").write_text(INNER.format(1))
    (folder / "outer.py").write_text(OUTER)
    return folder


def run(first="", **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": os.path.abspath("cache")} | environment
    command = [sys.executable, "-B", "-c", first + PROGRAM]
    return subprocess.check_output(command, text=True, env=environment).split()


@pytest.mark.slow
def test_a_change_to_an_inlined_function_or_another_processor_compiles_again(kernels):
    assert (run(), run()) == (["notice", "1"], ["1"])
    (kernels / "inner.py").write_text(INNER.format(2))
    assert run() == ["notice", "2"]
    assert len(list(Path("cache").glob("*/*"))) == 1
    assert (run(NUMBA_CPU_NAME="generic"), run()) == (["notice", "2"], ["2"])
    for file in Path("cache").rglob("*.nbc"):
        file.unlink()
    assert run() == ["notice", "2"]


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_behind(kernels):
    upgrade = f"open({str(kernels / 'inner.py')!r}, 'w').write({INNER.format(2)!r})"
    assert run(f"from sktdpc_scale.kernels import outer\n{upgrade}\n") == ["notice", "1"]
    assert run() == ["notice", "2"]


@pytest.mark.slow
@pytest.mark.parametrize("there", ["pass", "os._exit(1)"])
def test_a_second_process_shares_the_compiling_and_may_fail(kernels, there):
    wait = "while not os.path.exists('began'): time.sleep(0.05)"
    (kernels / "meeting.py").write_text(
        f"import os, sys, time\nif sys.argv[1:]: open('began', 'w').close(); {there}\n{wait}\n"
        + OUTER
    )
    helped = (
        "from sktdpc_scale.jit import compile as jit\n"
        "jit.compile_missing(lambda: print('two'), lambda: print('asked') or True)\n"
    )
    assert (run(helped), run(helped)) == (["two", "asked", "1"], ["1"])


def test_numba_may_rename_its_private_names(kernels):
    rename = (
        "from numba.core import cpu\n"
        "del cpu._options_mixin._nrt, cpu._options_mixin.no_cfunc_wrapper\n"
    )
    assert run(rename) == ["notice", "1"]


def test_a_complete_cache_that_cannot_be_written_to_is_used(kernels):
    assert run(NUMBA_CACHE_DIR="") == ["notice", "1"]
    os.utime(kernels / "inner.py", (1, 1))  # As the layers of an image may.
    read_only = (
        "import tempfile, numba.core.dispatcher\n"
        "plain = tempfile.TemporaryFile\n"
        "tempfile.TemporaryFile = lambda dir: plain(dir=str(dir).replace('__pycache__', 'no'))\n"
        "numba.core.dispatcher._FunctionCompiler.compile = None\n"
    )
    assert run(read_only, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=os.path.abspath("own")) == ["1"]
