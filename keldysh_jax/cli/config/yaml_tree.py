"""YAML as a tree of untyped text, in which every node knows where it was written.

PyYAML only parses: it constructs no object, so a config cannot run code, and it guesses no type,
so `010`, `1:30`, `no` and `1e-3` mean what the schema says they mean.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import yaml

from keldysh_jax._util.validation import shown
from keldysh_jax.errors import InputError

MAX_DEPTH = 10
MAX_NODES = 5000

_TAGS = {f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "bool", "null", "seq", "map")}
# Tabs and no-break spaces, unless they are part of a name.
_ODD_SPACE = re.compile(r"(?<!\w)[^\S\n]|[^\S\n](?!\w)")
_MISTYPED_KEY = re.compile(r"\s*([A-Za-z_]\w*)(\s*=|:(?=\S))")


@dataclass
class Node:
    """Text, a list, or a mapping from `fold`ed keys."""

    value: "str | list[Node] | dict[str, Node]"
    where: str  # "c.yaml, line 3"
    folder: Path  # where relative paths start
    key: str = ""  # as typed, for the values of a mapping
    quoted: bool = False
    span: tuple[int, int] = (0, 0)  # offsets of the first and past the last character

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    @property
    def is_null(self) -> bool:
        if self.quoted or not isinstance(self.value, str):
            return False
        return self.value.casefold() in ("", "~", "null", "none")


def fold(key: str) -> str:
    """A key without the differences that do not matter."""
    return re.sub(r"[- ]", "_", key.strip().casefold())


def key_hint(text: str) -> str | None:
    """The fix for `U=1` or `U:1`, which YAML takes for plain text."""
    match = _MISTYPED_KEY.match(text)
    return f"write '{match[1]}: ...', with a colon and then a space" if match else None


def decimal_comma(text: str) -> str:
    return f"{shown(text)} has a decimal comma: write {shown(text.replace(',', '.'))}"


def parse(text: str, *, source: str, folder: Path, numbered: bool = True) -> Node | None:
    """The one document in `text`, or None. Messages name `source`, with the line if `numbered`."""
    return _Parser(text, source, folder, numbered).document()


def _merged(key: Node, value: Node) -> dict[str, Node]:
    """The entries that `<<` brings in. As YAML has it, the earlier mappings of a list win."""
    entries: dict[str, Node] = {}
    for source in value.value if isinstance(value.value, list) else [value]:
        if not isinstance(source.value, dict):
            raise key.error("<< merges sections: write '<<: *name' or '<<: [*first, *second]'")
        entries = source.value | entries
    return entries


class _Parser:
    def __init__(self, text: str, source: str, folder: Path, numbered: bool) -> None:
        self.source, self.folder, self.numbered = source, folder, numbered
        for index, line in enumerate(text.split("\n")):
            content = line.lstrip()
            if content[:1] not in ("", "#") and "\t" in line.removesuffix(content):
                raise InputError(f"{self.where(index)}: indented with a tab: use spaces")
        self.text = _ODD_SPACE.sub(" ", text)
        self.anchors: dict[str, tuple[Node, int]] = {}
        self.count = 0

    def where(self, index: int) -> str:
        return f"{self.source}, line {index + 1}" if self.numbered else self.source

    def document(self) -> Node | None:
        root = None
        try:
            self.events: Iterator[yaml.Event] = yaml.parse(self.text, Loader=yaml.BaseLoader)
            for event in self.events:
                if isinstance(event, yaml.NodeEvent):
                    node = self.node(event, depth=0)
                    if node.is_null:
                        continue
                    if root is not None:
                        raise node.error("a second YAML document begins: remove the '---' above")
                    root = node
        except yaml.MarkedYAMLError as error:
            raise self.syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            where = self.where(self.text.count("\n", 0, error.position))
            raise InputError(f"{where}: remove the unprintable character") from None
        except (ValueError, OverflowError) as error:  # from escapes such as "\UFFFFFFFF"
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self.source}: invalid escape: use single quotes") from None
        return root

    def syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        lines = self.text.rstrip().split("\n")
        index = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
        opened = error.context_mark.line if error.context_mark else index
        for earlier, line in enumerate(lines[: index + 1]):
            if hint := key_hint(line):
                return InputError(f"{self.where(earlier)}: {hint}")
        context = error.context or ""
        if "escape" in (error.problem or ""):
            fix = "put text with backslashes in single quotes"
        elif "flow" in context or "quoted" in context:
            index, fix = opened, "check the commas, and close the bracket or quote opened here"
        elif lines[index].startswith("```"):
            fix = "remove the lines of backticks"
        elif "simple key" in context:
            index, fix = opened, "write 'key: value', or begin a comment with #"
        else:
            fix = "check the indentation, and the colons on this line and the one before"
        return InputError(f"{self.where(index)}: not valid YAML ({error.problem}): {fix}")

    def node(self, event: yaml.Event, depth: int) -> Node:
        assert isinstance(event, yaml.NodeEvent) and event.start_mark and event.end_mark
        node = Node("", self.where(event.start_mark.line), self.folder)
        before = self.count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise node.error(f"*{event.anchor} needs a complete &{event.anchor} above it")
            node, size = self.anchors[event.anchor]
            self.count += size
            return node
        self.count += 1
        if self.count > MAX_NODES:
            raise node.error(f"more than {MAX_NODES} entries, with aliases expanded: use fewer")
        if depth > MAX_DEPTH:
            raise node.error(f"nested more than {MAX_DEPTH} levels deep: check the brackets")
        tag = getattr(event, "tag", None)
        if tag is not None and tag not in _TAGS:
            raise node.error(f"the YAML tag {shown(tag)} is not allowed: write a plain value")
        if isinstance(event, yaml.ScalarEvent):
            node.value, node.quoted = event.value.strip(), bool(event.style)
            node.span = event.start_mark.index, event.end_mark.index
        else:
            children = []
            while not isinstance(child := next(self.events), yaml.CollectionEndEvent):
                children.append(self.node(child, depth + 1))
                if self.count > MAX_NODES:
                    raise node.error(f"aliases expand to over {MAX_NODES} entries: use fewer")
            is_list = isinstance(event, yaml.SequenceStartEvent)
            node.value = self.sequence(children) if is_list else self.mapping(children)
        if event.anchor:
            self.anchors[event.anchor] = node, self.count - before
        return node

    def split_number(self, left: Node, right: Node) -> str | None:
        """The text "1,5", if two neighbours could be the halves of one number."""
        if left.span[1] + 1 != right.span[0]:
            return None
        text = self.text[left.span[0] : right.span[1]]
        return text if re.fullmatch(r"[-+−]?\d+,\d+([eE][-+]?\d+)?", text) else None

    def sequence(self, items: list[Node]) -> list[Node]:
        # [4,2] is two numbers. In [1,5, 2], [0,05] and [0,1,0,2], a comma is a decimal one.
        neighbours = list(pairwise(items))
        spaced = any(left.span[1] + 1 < right.span[0] for left, right in neighbours)
        zeros = sum(item.value == "0" for item in items)
        for left, right in neighbours:
            text = self.split_number(left, right)
            if text and (spaced or zeros > 1 or re.search(r",0\d", text)):
                raise left.error(f"{decimal_comma(text)}, or put a space between two numbers")
        return items

    def mapping(self, children: list[Node]) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        inherited: dict[str, Node] = {}
        for index in range(0, len(children), 2):
            key, value = children[index : index + 2]
            if not isinstance(key.value, str):
                raise key.error("a key must be a name: check the brackets")
            if index and (text := self.split_number(children[index - 1], key)):
                raise key.error(decimal_comma(text))
            if key.value == "<<" and not key.quoted:
                inherited |= _merged(key, value)
            elif first := entries.get(fold(key.value)):
                line = first.where.removeprefix(self.source).replace(",", " on")
                raise key.error(f"duplicate key {shown(key.value)}, first given{line}: keep one")
            else:
                entries[fold(key.value)] = replace(value, key=key.value, where=key.where)
        return inherited | entries
