"""MkDocs hook that writes the parts of the reference which follow from the code, so that nothing new is left out."""

import dataclasses
import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import qqgp_torch
from qqgp_torch.cli.config import Config
from qqgp_torch.cli.program import main
from qqgp_torch.cli.training.settings import TrainConfig
from qqgp_torch.tables import ReadOptions

REFERENCE = Path(__file__).parent / "reference"
TABLE_FLAGS = {field.name for field in dataclasses.fields(ReadOptions)}


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Replace each marker on a page by the text that it stands for."""
    writers = {"<!-- commands -->": command_reference, "<!-- other public names -->": other_public_names}
    for marker, write in writers.items():
        if marker in markdown:
            markdown = markdown.replace(marker, write())
    return markdown


def other_public_names() -> str:
    """An entry for each public name that no page of the reference places by hand."""
    pages = "".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    placed = set(re.findall(r"^::: qqgp_torch\.(\w+)$", pages, re.MULTILINE))
    names = [name for name in qqgp_torch.__all__ if name not in placed and not name.startswith("_")]
    return "\n\n".join(f"::: qqgp_torch.{name}" for name in names)


def command_reference() -> str:
    """The keys of a configuration, the flags that every reader of a table shares, and then each command."""
    keys = dict(_defaults(Config))
    train_keys = {key: default for key, default in _defaults(TrainConfig) if key not in keys}
    table_flags = [flag for flag in main.commands["fit"].params if flag.name in TABLE_FLAGS]
    parts = [
        "## Keys and their defaults",
        _key_table(keys),
        "[`train`](../extending.md#scoring-and-sweeping) also takes these, and sets those that apply to its runs.",
        _key_table(train_keys),
        "## Flags for an ambiguous file",
        _flag_table(table_flags, click.Context(main)),
    ]
    parts += [_command(name, command) for name, command in main.commands.items()]
    return "\n\n".join(parts)


def _defaults(schema: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key of a configuration's dataclass, with its default."""
    for field in dataclasses.fields(schema):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if dataclasses.is_dataclass(default):
            yield from _defaults(default, f"{prefix}{field.name}.")
        elif field.init:
            yield prefix + field.name, default


def _key_table(defaults: dict[str, Any]) -> str:
    rows = [f"| `{key}` | `{json.dumps(default)}` |" for key, default in defaults.items()]
    return "\n".join(["| Key | Default |", "|---|---|", *rows])


def _flag_table(flags: list[click.Parameter], context: click.Context) -> str:
    records = [flag.get_help_record(context) for flag in flags if isinstance(flag, click.Option)]
    rows = [f"| `{record[0]}` | {_escaped(record[1])} |" for record in records if record]
    return "\n".join(["| Flag | Meaning |", "|---|---|", *rows])


def _command(name: str, command: click.Command) -> str:
    context = click.Context(command, info_name=name)
    usage = " ".join(["qqgp", name, *command.collect_usage_pieces(context)])
    parts = [f"## qqgp {name}", f"```text\n{usage}\n```"]

    # Click marks a paragraph that must keep its lines with a backspace.
    for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
        if paragraph.startswith("\b\n"):
            lines = textwrap.dedent(paragraph.removeprefix("\b\n"))
            parts.append(f"```text\n{lines}\n```")
        else:
            parts.append(_escaped(paragraph))

    reads_tables = {flag.name for flag in command.params} >= TABLE_FLAGS
    own_flags = [flag for flag in command.params if not (reads_tables and flag.name in TABLE_FLAGS)]
    parts.append(_flag_table(own_flags, context))
    if reads_tables:
        parts.append("It also takes the [flags for an ambiguous file](#flags-for-an-ambiguous-file).")
    return "\n\n".join(parts)


def _escaped(text: str) -> str:
    """Plain help text, in which Markdown must find no emphasis, link, tag or table cell."""
    return re.sub(r"([*\[\]|])", r"\\\1", text).replace("<", "&lt;")
