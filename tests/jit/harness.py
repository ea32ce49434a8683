import os
import subprocess
import sys

from tests.test_docs import ROOT


def run_script(script, *arguments, cwd=ROOT, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def empty_caches(folder):
    flags = f"{os.environ['PYTENSOR_FLAGS']},base_compiledir={folder}"
    return {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": flags}
