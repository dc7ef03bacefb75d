"""Parses YAML into nodes that carry their line numbers.

Every scalar stays a string until the code for its key converts it. So `no` can be a name, and `1.10` keeps
its zero.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fastapi_maniflex.blueprints.report import Report
from fastapi_maniflex.errors import quoted, requires_extra

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20

# UTF-32 comes first, because one of its byte-order marks starts with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    "UTF-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "UTF-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# A YAML escape can produce these characters, and no database stores them.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Node:
    """A YAML scalar, list or mapping, with its line number."""

    # For the value of a key, the line of the key.
    line: int
    value: "str | list[Node] | dict[str, Node]"
    # Whether this is a scalar with no quotes around it.
    is_bare: bool = False

    @property
    def is_null(self) -> bool:
        return self.is_bare and self.value in ("", "~", "null", "Null", "NULL")


def read_document(report: Report) -> Node:
    """Parse the report's file and return its root node."""
    with requires_extra("blueprints"):
        import yaml
    text = _read_text(report)
    try:
        loader = yaml.BaseLoader(text)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        reason = f"YAML does not allow the character U+{ord(text[error.position]):04X}"
        raise report.fatal(line, f"{reason}. Remove it, or save the file as UTF-8") from None
    events: Iterator[Any] = iter(loader.get_event, None)
    documents = []
    try:
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                documents.append(_read_node(next(events), events, report, 1))
    except yaml.MarkedYAMLError as error:
        tab_error = "character '\\t' that cannot start any token"
        reason = str(error.problem).replace(tab_error, "a tab. Use spaces")
        if error.context_mark and error.context:
            reason += f" ({error.context} from line {error.context_mark.line + 1})"
        mark = error.problem_mark
        raise report.fatal(mark.line + 1 if mark else None, f"This is not valid YAML: {reason}") from None
    except (ValueError, OverflowError):
        # PyYAML hands an escape's number to chr(), and a directive's to int(), unchecked.
        raise report.fatal(loader.line + 1, "This is not valid YAML: a number is out of range") from None
    documents = [document for document in documents if not document.is_null]
    if not documents:
        raise report.fatal(None, "The file is empty. A blueprint has a list under 'entities'")
    if len(documents) > 1:
        report.add(documents[1].line, "A second document starts here. Keep one in a file")
    return documents[0]


def _read_text(report: Report) -> str:
    """Read and decode the report's file, within the size limit."""
    try:
        with open(report.file, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise report.fatal(None, f"The file cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise report.fatal(None, f"A blueprint may have at most {MAX_BYTES // 1024} KB")
    encoding = next((name for name, marks in _BYTE_ORDER_MARKS.items() if raw.startswith(marks)), "UTF-8")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise report.fatal(line, f"This line is not {encoding}. Save the file as UTF-8") from None


def _read_node(
    event: Any, events: Iterator[Any], report: Report, depth: int, line: int | None = None
) -> Node:
    """Build the node that starts at `event`, consuming the events of its children."""
    import yaml

    own_line = event.start_mark.line + 1
    line = line or own_line
    # With no aliases, the size of the file bounds the work.
    if isinstance(event, yaml.AliasEvent):
        raise report.fatal(own_line, "Aliases are not supported. Write the value out, or quote a leading *")
    if depth > MAX_DEPTH:
        raise report.fatal(own_line, f"This is nested more than {MAX_DEPTH} levels deep")
    if event.tag is not None:
        report.add(own_line, f"The tag {quoted(event.tag)} is not supported. Remove it, or quote a leading !")
    if isinstance(event, yaml.ScalarEvent):
        # JSON writes a character beyond U+FFFF as two escapes.
        text = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")
        if _UNSTORABLE.search(text):
            report.add(own_line, f"{quoted(text)} has a character that cannot be stored. Remove its escape")
        return Node(line, text, is_bare=event.style is None)
    items: list[Node] = []
    is_list = isinstance(event, yaml.SequenceStartEvent)
    while not isinstance(inner := next(events), yaml.CollectionEndEvent):
        key_line = None if is_list or len(items) % 2 == 0 else items[-1].line
        items.append(_read_node(inner, events, report, depth + 1, key_line))
    return Node(line, items if is_list else _build_mapping(items, report))


def _build_mapping(items: list[Node], report: Report) -> dict[str, Node]:
    """Build a dict from alternating keys and values, and report invalid or duplicate keys."""
    mapping: dict[str, Node] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key.value, str):
            report.add(key.line, "A key should be a word, not a list or a mapping")
        elif (first := mapping.setdefault(key.value, value)) is not value:
            report.add(key.line, f"The key {quoted(key.value)} is on line {first.line} already. Keep one")
    return mapping
