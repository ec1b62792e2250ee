"""The cache of machine code. Each new `kernel` of one function stands for a new process."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys

import numba.core.config
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile, _CacheLocator

from loopy_dist.compiled import cache, jit

VALUES = np.arange(4.0)


def item(values, index):
    return values[index]


item.__module__ = "loopy_dist.compiled.arrays"  # only the package's own kernels are cached


@pytest.fixture(autouse=True)
def environment(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
        patch.setattr(cache, "_settings_used", [])
        yield patch
    numba.core.config.reload_config()


def is_loaded(values=VALUES):
    """Call a new kernel, and return whether its code came from the cache."""
    kernel = jit.kernel(item)
    assert kernel(values, 2) == 2
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EAGAIN])
def test_no_lock_is_needed(code, environment):
    """EAGAIN is a lock that its holder never gives back."""

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    environment.setattr(fcntl, "flock", refuse)
    assert [is_loaded(), is_loaded()] == [False, True]


def test_two_writers_do_not_swap_their_code(environment):
    """Each reads the index before the other has written it."""
    load, whole_numbers = IndexDataCacheFile._load_index, np.arange(4)
    environment.setattr(IndexDataCacheFile, "_load_index", lambda _: {})
    assert not is_loaded() and not is_loaded(whole_numbers)
    environment.setattr(IndexDataCacheFile, "_load_index", load)
    assert is_loaded() and is_loaded(whole_numbers)


@pytest.mark.parametrize(
    ("method", "code"), [("_load_index", errno.ESTALE), ("_save_data", errno.ENOSPC)]
)
def test_a_failing_disk_costs_only_the_cache(method, code, environment):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    environment.setattr(IndexDataCacheFile, method, fail)
    assert not is_loaded()


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("length", [0, 100])
def test_a_file_that_was_cut_short_is_replaced(pattern, length, tmp_path):
    assert not is_loaded()
    (file,) = tmp_path.rglob(pattern)
    os.truncate(file, length)
    assert [is_loaded(), is_loaded()] == [False, True]


def test_unoptimized_code_is_kept_apart(environment):
    loaded = []
    for level in "030":
        environment.setenv("NUMBA_OPT", level)
        environment.setattr(cache, "_settings_used", [])
        loaded.append(is_loaded())
    assert loaded == [False, False, True]


@pytest.mark.parametrize("is_new_process", [True, False])
def test_checked_and_unchecked_code_never_mix(is_new_process, environment):
    for setting in "0101":
        environment.setenv("NUMBA_BOUNDSCHECK", setting)
        if is_new_process:
            environment.setattr(cache, "_settings_used", [])
        if setting == "0":
            assert jit.kernel(item)(VALUES[:2], 3) == 3
        else:
            with pytest.raises(IndexError):
                jit.kernel(item)(VALUES[:2], 3)


def test_a_folder_that_cannot_be_made_is_passed_over(environment, tmp_path):
    (tmp_path / "file").touch()
    environment.setattr(cache, "_cache_roots", lambda: [tmp_path / "file", tmp_path / "other"])
    assert [is_loaded(), is_loaded()] == [False, True]
    environment.setattr(cache, "_cache_roots", lambda: [tmp_path / "file"])
    assert [is_loaded(), is_loaded()] == [False, False]


def test_code_in_a_read_only_folder_is_used(environment, tmp_path):
    shared, ensure = tmp_path / "shared", _CacheLocator.ensure_cache_path

    def refuse_shared(locator):  # permissions would not stop root
        if locator.get_cache_path().startswith(str(shared)):
            raise PermissionError
        ensure(locator)

    environment.setattr(cache, "_cache_roots", lambda: [shared, tmp_path / "own"])
    assert not is_loaded()
    environment.setattr(_CacheLocator, "ensure_cache_path", refuse_shared)
    assert is_loaded()


def test_another_pythons_code_is_not_taken_for_ours(environment):
    kernel, signature = jit.kernel(item), (numba.typeof(VALUES), numba.int64)
    kernel.compile(signature)
    assert cache.holds_code(cache.own_cache(kernel, signature))
    environment.setattr(sys.implementation, "cache_tag", "cpython-399")
    assert not cache.holds_code(cache.own_cache(kernel, signature))


def test_an_install_at_another_path_uses_the_same_code(environment, tmp_path):
    assert not is_loaded()
    moved = shutil.copyfile(__file__, tmp_path / "test_kernel_cache.py")
    os.utime(moved, (0, 0))
    environment.setattr(item, "__code__", item.__code__.replace(co_filename=str(moved)))
    assert is_loaded()


def test_kernels_compile_while_numba_is_disabled():
    """The setting is for debugging a user's own kernels, which stay plain functions."""
    script = """
import numba, numpy as np, loopy_dist as ld
from loopy_dist.compiled.jit import kernel
print(kernel(lambda count: np.ones(count).sum())(3), type(ld.kernel(lambda: 0)).__name__)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed == "3.0 function\n"
