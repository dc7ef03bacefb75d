"""Reads YAML into nodes that know their lines.

Every scalar stays text, and its key decides what it means. So `no` can be a name, and `1.10` keeps its zero.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fastapi_maniflex.blueprints.report import Report
from fastapi_maniflex.errors import extra_needed, quoted

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20

# UTF-32 first, since one of its marks starts with one of UTF-16's.
_MARKS = {
    "UTF-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "UTF-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# An escape can spell these, and no database stores them.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Node:
    # For the value of a key, the line of the key.
    line: int
    value: "str | list[Node] | dict[str, Node]"
    # A scalar with no quotes around it.
    is_bare: bool = False

    @property
    def is_null(self) -> bool:
        return self.is_bare and self.value in ("", "~", "null", "Null", "NULL")


def read_document(report: Report) -> Node:
    with extra_needed("blueprints"):
        import yaml
    text = _text(report)
    try:
        loader = yaml.BaseLoader(text)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        fault = f"YAML does not allow the character U+{ord(text[error.position]):04X}"
        raise report.fatal(line, f"{fault}. Remove it, or save the file as UTF-8") from None
    events: Iterator[Any] = iter(loader.get_event, None)
    documents = []
    try:
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                documents.append(_node(next(events), events, report, 1))
    except yaml.MarkedYAMLError as error:
        fault = str(error.problem).replace("character '\\t' that cannot start any token", "a tab. Use spaces")
        if error.context_mark and error.context:
            fault += f" ({error.context} from line {error.context_mark.line + 1})"
        mark = error.problem_mark
        raise report.fatal(mark.line + 1 if mark else None, f"This is not valid YAML: {fault}") from None
    except (ValueError, OverflowError):
        # PyYAML hands an escape's number to chr(), and a directive's to int(), unchecked.
        raise report.fatal(loader.line + 1, "This is not valid YAML: a number is out of range") from None
    documents = [each for each in documents if not each.is_null]
    if not documents:
        raise report.fatal(None, "The file is empty. A blueprint has a list under 'entities'")
    if len(documents) > 1:
        report.add(documents[1].line, "A second document starts here. Keep one in a file")
    return documents[0]


def _text(report: Report) -> str:
    try:
        with open(report.file, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise report.fatal(None, f"The file cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise report.fatal(None, f"A blueprint may have at most {MAX_BYTES // 1024} KB")
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "UTF-8")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise report.fatal(line, f"This line is not {encoding}. Save the file as UTF-8") from None


def _node(event: Any, events: Iterator[Any], report: Report, depth: int, line: int | None = None) -> Node:
    import yaml

    here = event.start_mark.line + 1
    line = line or here
    # With no aliases, the size of the file bounds the work.
    if isinstance(event, yaml.AliasEvent):
        raise report.fatal(here, "Aliases are not supported. Write the value out, or quote a leading *")
    if depth > MAX_DEPTH:
        raise report.fatal(here, f"This is nested more than {MAX_DEPTH} levels deep")
    if event.tag is not None:
        report.add(here, f"The tag {quoted(event.tag)} is not supported. Remove it, or quote a leading !")
    if isinstance(event, yaml.ScalarEvent):
        # JSON spells a character beyond U+FFFF as two escapes.
        text = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")
        if _UNSTORABLE.search(text):
            report.add(here, f"{quoted(text)} has a character that cannot be stored. Remove its escape")
        return Node(line, text, is_bare=event.style is None)
    items: list[Node] = []
    is_list = isinstance(event, yaml.SequenceStartEvent)
    while not isinstance(inner := next(events), yaml.CollectionEndEvent):
        key_line = None if is_list or len(items) % 2 == 0 else items[-1].line
        items.append(_node(inner, events, report, depth + 1, key_line))
    return Node(line, items if is_list else _mapping(items, report))


def _mapping(items: list[Node], report: Report) -> dict[str, Node]:
    found: dict[str, Node] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key.value, str):
            report.add(key.line, "A key should be a word, not a list or a mapping")
        elif (first := found.setdefault(key.value, value)) is not value:
            report.add(key.line, f"The key {quoted(key.value)} is on line {first.line} already. Keep one")
    return found
