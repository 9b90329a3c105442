"""Write the API reference from the docstrings of the public names."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from torchkf.files import atomic_write

PAGE = Path(__file__).with_name("api.md")
MODULES = [
    "torchkf",
    "torchkf.nn",
    "torchkf.nonlinear",
    "torchkf.models",
    "torchkf.training",
    "torchkf.sst",
    "torchkf.plot",
    "torchkf.compat.pykalman",
    "torchkf.compat.pykalman.sqrt",
]
INTRODUCTION = """# API reference

These are the public names. Programs written against them keep working in later releases, and all
other modules are internal. `make api` writes this page from the docstrings.
"""
SECTION = re.compile(r"(Args|Attributes|Returns|Raises|Yields|Examples?):\n(.*)", re.DOTALL)
# Paragraphs end at a blank line, unless what follows belongs to an indented section.
PARAGRAPH_END = re.compile(r"\n\n(?=\S)")


def markdown(docstring: str) -> Iterator[str]:
    for paragraph in PARAGRAPH_END.split(docstring):
        if section := SECTION.fullmatch(paragraph):
            title, body = section[1], textwrap.dedent(section[2])
            if title.startswith("Example"):
                yield f"```pycon\n{body}\n```"
            elif title in ("Returns", "Yields"):
                yield f"{title}: {body}"
            else:
                entries = re.sub(r"\n +", " ", body)
                yield f"{title}:\n\n" + re.sub(r"(?m)^(\S[^:\n]*): ", r"- `\1`: ", entries)
            continue
        text, _, formula = paragraph.partition("\n\n")
        yield text
        if formula:
            yield f"```text\n{textwrap.dedent(formula)}\n```"


def signature(name: str, function: Any) -> str:
    """The call without its annotations, which the docstrings put into words."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    call = re.sub(r"<(?:function|class) '?(?:[\w.]+\.)?(\w+)[^>]*>", r"\1", call)
    return f"```text\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```"


def members(cls: type) -> Iterator[str]:
    """The documented methods and properties that torchkf itself defines."""
    owners = [base for base in cls.__mro__ if base.__module__.startswith("torchkf")]
    found: dict[str, Any] = {}
    for owner in owners:
        for name, member in vars(owner).items():
            found.setdefault(name, member)
    properties = []
    for name, member in found.items():
        if name.startswith("_") or not member.__doc__:
            continue
        if isinstance(member, property | cached_property):
            properties.append(f"- `{name}`: {' '.join(member.__doc__.split())}")
        elif inspect.isroutine(member):
            yield signature(f"{cls.__name__}.{name}", getattr(cls, name))
            yield from markdown(inspect.cleandoc(member.__doc__))
    if properties:
        yield "Properties:\n\n" + "\n".join(properties)


def render() -> str:
    parts, described = [INTRODUCTION.strip()], []
    parts.append("\n".join(f"- [`{name}`](#{name.replace('.', '')})" for name in MODULES))
    for module in map(import_module, MODULES):
        parts += [f"## {module.__name__}", *markdown(inspect.getdoc(module) or "")]
        for name in sorted(module.__all__, key=str.lower):
            item = getattr(module, name)
            if inspect.ismodule(item) or item in described:
                continue
            if not item.__doc__:
                raise ValueError(f"{module.__name__}.{name} has no docstring")
            described.append(item)
            parts.append(f"### `{name}`")
            if not (inspect.isclass(item) and issubclass(item, Exception)):
                parts.append(signature(name, item))
            parts += markdown(inspect.cleandoc(item.__doc__))
            parts += members(item) if inspect.isclass(item) else []
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    with atomic_write(PAGE) as path:
        path.write_text(render(), encoding="utf-8")
