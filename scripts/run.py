"""Run the first example or the tests in a virtual environment, setting it up when needed.

python scripts/run.py example
python scripts/run.py test [pytest options]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {  # what to install, and what to run
    "example": (".", ["examples/bifolium.py"]),
    "test": (
        ".[test]",
        ["-m", "pytest", "--numprocesses=auto", "--maxprocesses=8", "--dist=worksteal"],
    ),
}


def install(target: str) -> None:
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    digest = hashlib.sha256(target.encode() + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = ENVIRONMENT / f"installed-{digest[:16]}"
    if not stamp.exists():
        print(f"Installing {target} into {ENVIRONMENT} ...", file=sys.stderr, flush=True)
        command = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", target]
        if subprocess.run(command, cwd=ROOT).returncode:
            sys.exit("The installation failed; pip's message is above.")
        stamp.touch()


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("momentsip needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    target, command = TASKS[sys.argv[1]]
    install(target)
    return subprocess.run([str(PYTHON), *command, *sys.argv[2:]], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
