"""Follows a tutorial as a reader would, in the current folder.

A block with a title is added to the file of that name, and any other Python block is run. In a
console block, each line that begins with "$ " is a command.
"""

import re
import shlex
import sys

from lemopt.cli import main

from commands import launch

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)


def follow(page, edits=None):
    """Return the names that its Python has defined. `edits` replace text, to shorten the runs."""
    text, names = page.read_text(), {}
    for old, new in (edits or {}).items():
        assert old in text, f"{page.name} no longer has {old!r}"
        text = text.replace(old, new)
    for language, title, content in BLOCK.findall(text):
        if title:
            with open(title, "a", encoding="utf-8") as file:
                file.write(content + "\n")
        elif language == "python":
            exec(compile(content, page.name, "exec"), names)
        elif language == "console":
            for line in re.findall(r"(?m)^\$ (.*)", content):
                print(f"$ {line}", flush=True)
                run_command(*shlex.split(line))
    return names


def run_command(program, *arguments):
    if program == "lemopt":  # in this process, which has loaded Firedrake already
        assert main(arguments) == 0
        return
    command = [sys.executable, "-m", "pytest"] if program == "pytest" else [program]
    result = launch([*command, *arguments])
    print(result.stdout, end="")
    assert result.returncode == 0, result.stdout + result.stderr
