"""The kernels' own tests again, with bounds checked, and compiled for other processors."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

FILES = "cubic", "transform", "sht", "relaxation", "normal", "gram", "bessel"
PROCESSORS = {
    "host": {},
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
    "generic": {"NUMBA_CPU_NAME": "generic"},
}


@pytest.mark.kernels
@pytest.mark.parametrize("processor", PROCESSORS)
def test_kernels_stay_in_bounds_with_any_registers(tmp_path, processor):
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), **PROCESSORS[processor]}
    files = [Path(__file__).with_name(f"test_{name}.py") for name in FILES]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
