"""Provide what this Python lacks, without changing it: extras.py CACHE NAME FILE [PACKAGE...]

Prints the folder for PYTHONPATH that completes the requirements in FILE, or those of some packages
in it. Prints nothing if they are all met. pip only ever plans against the environment; it installs
into a folder of its own, which is the one mode in which it uninstalls nothing.
"""

import fcntl
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import NoReturn, TextIO

# Firedrake was compiled against these, so no other version may stand in front of them.
COMPILED_AGAINST = {"numpy", "h5py", "mpi4py", "petsc4py"}
# These override pip's configuration, which may name other places to install into.
NO_OTHER_PLACE = ["--no-user", "--prefix=", "--root=/"]
RECORD = "made-for.json"


def main(cache: Path, name: str, file: Path, packages: list[str]) -> None:
    ignore_earlier_extras(cache)
    installed = versions(metadata.distributions())
    wanted = [line for line in requirements(file) if not packages or package(line) in packages]
    lacking = [line for line in wanted if not meets(installed.get(package(line)), line)]
    if not lacking:
        return
    for line in lacking:
        if package(line) in COMPILED_AGAINST & installed.keys():
            refuse(
                f"lemopt needs {line}, but Firedrake was built with {installed[package(line)]}. "
                "Rebuild it, or leave its environment so that ./run builds its own."
            )
    key = hashlib.sha256(repr((sys.prefix, sys.version, lacking)).encode()).hexdigest()[:12]
    folder = cache / f"extras-{name}-{key}"
    if not is_current(folder, installed):  # a cache that is complete may be read-only
        with locked(folder):  # every rank of an mpiexec may get here at once
            if not is_current(folder, installed):
                print(f"Installing {' '.join(lacking)} into {folder}", file=sys.stderr)
                fill(folder, lacking, installed)
    print(folder)


def locked(folder: Path) -> TextIO:
    """An open file, which holds the folder's lock until it is closed."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        lock = Path(f"{folder}.lock").open("w")  # noqa: SIM115
    except OSError as error:
        refuse(f"The packages for this command cannot be installed: {error}. Run it as the owner.")
    fcntl.flock(lock, fcntl.LOCK_EX)
    return lock


def ignore_earlier_extras(cache: Path) -> None:
    """Within another ./run, see the environment as the outer one did."""
    ours = str(cache / "extras-")
    sys.path[:] = [path for path in sys.path if not path.startswith(ours)]
    paths = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    os.environ["PYTHONPATH"] = os.pathsep.join(p for p in paths if not p.startswith(ours))


def requirements(file: Path) -> Iterator[str]:
    for line in file.read_text().splitlines():
        requirement = line.split("#")[0].strip()
        if requirement.startswith("-r "):
            yield from requirements(file.with_name(requirement.removeprefix("-r ")))
        elif requirement:
            yield requirement


def package(requirement: str) -> str:
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def versions(distributions: Iterable[metadata.Distribution]) -> dict[str, str]:
    """The version of each package. As for an import, the first on the path counts."""
    found: dict[str, str] = {}
    for fields in (distribution.metadata for distribution in distributions):
        if fields.get("Name") and fields.get("Version"):
            found.setdefault(package(fields["Name"]), fields["Version"])
    return found


def meets(version: str | None, requirement: str) -> bool:
    _, relation, bound = re.split(r"(>=|==)", requirement)
    if version is None:
        return False
    return release(version) >= release(bound) if relation == ">=" else version == bound


def release(version: str) -> list[int]:
    numbers = [int(part) for part in re.findall(r"\d+", re.split(r"[^\d.]", version)[0])]
    return numbers + [0] * (4 - len(numbers))


def surroundings(folder: Path, installed: dict[str, str]) -> dict[str, str | None]:
    """The environment's versions of all that a folder hides or relies on."""
    held = list(metadata.distributions(path=[str(folder)]))
    needed = {package(line) for distribution in held for line in distribution.requires or []}
    return {name: installed.get(name) for name in {*versions(held), *needed, *COMPILED_AGAINST}}


def is_current(folder: Path, installed: dict[str, str]) -> bool:
    record = folder / RECORD
    return record.exists() and json.loads(record.read_text()) == surroundings(folder, installed)


def fill(folder: Path, lacking: list[str], installed: dict[str, str]) -> None:
    pins = plan(lacking, installed)
    shutil.rmtree(folder, ignore_errors=True)
    result = pip("--no-deps", "--ignore-installed", "--target", folder, *pins)
    if result.returncode:
        refuse(f"{result.stdout}pip could not install {' '.join(pins)}. Run the command again.")
    draft = folder / f"{RECORD}.draft"
    draft.write_text(json.dumps(surroundings(folder, installed)))
    draft.replace(folder / RECORD)


def plan(lacking: list[str], installed: dict[str, str]) -> list[str]:
    """Choose versions that suit all the other installed packages, or else the compiled ones."""
    others = installed.keys() - set(map(package, lacking))
    with tempfile.TemporaryDirectory() as scratch:
        constraints, report = Path(scratch, "constraints.txt"), Path(scratch, "report.json")
        for kept in (others, others & COMPILED_AGAINST):
            constraints.write_text("".join(f"{name}=={installed[name]}\n" for name in kept))
            # Nothing is installed, so a system Python has no cause to refuse.
            result = pip(
                *("--dry-run", "--target=", "--report", report, "-c", constraints, *lacking),
                PIP_BREAK_SYSTEM_PACKAGES="1",
            )
            if result.returncode == 0:
                break
        else:
            refuse(
                f"{result.stdout}This Python lacks {' '.join(lacking)}, and its pip (22.2 or later "
                "is needed) could not provide that. Mend the error above, or install them yourself."
            )
        chosen = [entry["metadata"] for entry in json.loads(report.read_text())["install"]]
    return [
        f"{entry['name']}=={entry['version']}"
        for entry in chosen
        if installed.get(package(entry["name"])) != entry["version"]
    ]


def pip(*arguments: str | Path, **variables: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-B", "-P", "-m", "pip", "install", "--quiet", "--prefer-binary"]
    return subprocess.run(
        [*command, "--disable-pip-version-check", *NO_OTHER_PLACE, *arguments],
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def refuse(message: str) -> NoReturn:
    print(message, file=sys.stderr)
    raise SystemExit(2)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]), sys.argv[4:])
