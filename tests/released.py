"""Describes the public interface. Run at a release, it prints that release's fixture."""

import inspect
import json

import lemopt

OPERATORS = ["__add__", "__sub__", "__mul__", "__rmul__", "__truediv__", "__neg__", "__len__"]


def parameters(member):
    """Name, kind and default of each parameter; None for what is not called."""
    if not (inspect.isfunction(member) or inspect.isclass(member)):
        return None
    if inspect.isclass(member) and issubclass(member, Exception):
        return []
    listed = inspect.signature(member).parameters.values()
    return [
        str(p.replace(annotation=p.empty))
        if p.kind != p.KEYWORD_ONLY
        else f"*:{p.replace(annotation=p.empty)}"
        for p in listed
    ]


def interface():
    found = {}
    for name in lemopt.__all__:
        public = getattr(lemopt, name)
        found[name] = parameters(public)
        if inspect.isclass(public) and not issubclass(public, Exception):
            for key, member in inspect.getmembers(public):
                if not key.startswith("_") or key in [*OPERATORS, "__iter__", "__getitem__"]:
                    found[f"{name}.{key}"] = parameters(member)
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
