"""Store a run of each case in fixtures/unfinished: stored_runs.py CHECKOUT RELEASE [CASE...]

The checkout's lemopt makes them, but for the cases that it refuses. Do this for each release.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CASES = Path(__file__).parent / "fixtures" / "unfinished"
ITERATIONS = 2


def store(checkout, release, *names):
    for case in sorted([*CASES.glob("*.toml"), *CASES.glob("*.py")]):
        if names and case.stem not in names:
            continue
        with tempfile.TemporaryDirectory() as out:
            if case.suffix == ".py":
                command = [case, out, str(ITERATIONS)]
            else:
                command = ["-m", "lemopt", "run", case, "--out", out]
                command += ["--set", f"optimizer.iterations={ITERATIONS}"]
            python = ["env", f"PYTHONPATH={Path(checkout).resolve()}", sys.executable, "-P"]
            with subprocess.Popen([*python, *command]) as process:
                if case.stem == "series":  # whose iterations are its frames
                    interrupt_after_a_frame(process, Path(out, "history.csv"))
            if Path(out, "checkpoint.h5").exists():
                (CASES / release).mkdir(exist_ok=True)
                shutil.copy(Path(out, "checkpoint.h5"), CASES / release / f"{case.stem}.h5")


def interrupt_after_a_frame(process, history):
    while process.poll() is None and not (history.exists() and history.read_text().count("\n") > 2):
        time.sleep(0.001)
    process.terminate()


if __name__ == "__main__":
    store(*sys.argv[1:])
