import json
import os
import platform
import subprocess
import sys

import pytest

from xspde.solvers import allocator

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")

# The pages that fault in while ten arrays of 256 pages are made twenty times over, and those that the process holds.
SCRIPT = """
import json, resource, runpy, sys

reusing_memory = runpy.run_path(sys.argv[1])["reusing_memory"]

def churn():
    start = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        [b"x" * 256 * resource.getpagesize() for _ in range(10)]
    faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt - start
    return {"faults": faults, "held": int(open("/proc/self/statm").read().split()[1])}

seen = {"before": churn()}
try:
    with reusing_memory():
        with reusing_memory():
            pass
        seen["within"] = churn()
        raise KeyboardInterrupt
except KeyboardInterrupt:
    seen["after"] = churn()
print(json.dumps(seen))
"""
PAGES = 10 * 256


def churned(**settings):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    command = [sys.executable, "-c", SCRIPT, allocator.__file__]
    return json.loads(subprocess.run(command, env=plain | settings, capture_output=True, check=True).stdout)


def test_a_dask_worker_reuses_memory_only_while_it_computes():
    seen = churned(MALLOC_TRIM_THRESHOLD_="65536")
    assert seen["within"]["faults"] < 3 * PAGES
    assert min(seen["before"]["faults"], seen["after"]["faults"]) > 15 * PAGES
    assert seen["after"]["held"] < seen["within"]["held"] - PAGES / 2


def test_an_ordinary_process_is_left_no_slower():
    assert churned()["after"]["faults"] < 3 * PAGES


@pytest.mark.parametrize(
    "settings", [{"MALLOC_MMAP_THRESHOLD_": "131072"}, {"GLIBC_TUNABLES": "glibc.malloc.mmap_threshold=131072"}]
)
def test_the_users_own_tuning_stands(settings):
    assert churned(**settings)["within"]["faults"] > 15 * PAGES
