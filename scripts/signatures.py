"""Write the signatures into docs/reference/, for those who read it in the checkout.

Each page gets those of the names that it lists. A test fails if they are out of date.
"""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name
from textwrap import fill

PAGES = sorted((Path(__file__).parents[1] / "docs" / "reference").glob("*.md"))
HEADING = "## At a glance\n"


def line_of(name, thing, indent=""):
    """Its arguments with their defaults, and the first line of its docstring."""
    arguments = ""
    if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        given = inspect.signature(thing).parameters.values()
        bare = [
            each.replace(annotation=each.empty)
            for each in given
            if each.name not in ("self", "cls")
        ]
        arguments = re.sub(r"<class '[\w.]+\.(\w+)'>", r"\1", str(inspect.Signature(bare)))
    head = fill(name + arguments, 100, initial_indent=indent, subsequent_indent=indent + " " * 8)
    return f"{head}\n{indent}    {inspect.getdoc(thing).splitlines()[0]}\n"


def entry_of(path):
    thing = resolve_name(path)
    lines = [line_of(path.rpartition(".")[2], thing)]
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        member = getattr(member, "__func__", member)
        is_documented = inspect.isfunction(member) or inspect.isdatadescriptor(member)
        is_documented |= inspect.ismethoddescriptor(member)  # as a cached property is
        is_inherited = any(hasattr(base, name) for base in thing.__bases__)
        if not (name.startswith("_") or is_inherited) and is_documented and member.__doc__:
            lines.append(line_of(f".{name}", member, "    "))
    return "".join(lines)


def completed(text):
    text = re.sub(rf"(?s){HEADING}.*?```\n\n", "", text)
    entries = "\n".join(map(entry_of, re.findall(r"(?m)^::: (\S+)$", text)))
    first = text.index("::: ")
    return f"{text[:first]}{HEADING}\n```text\n{entries}```\n\n{text[first:]}"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(completed(page.read_text()))
