"""Reads a multipart body within its limits. Each file is written to a temporary file as it arrives."""

import mimetypes
import re
import unicodedata
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import parse_qsl

import anyio.to_thread
from starlette.requests import ClientDisconnect, Request

from fastapi_maniflex.errors import ApiError, quoted, validation_failed
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.pipeline.http.body import declared_length, is_multipart, read_bytes
from fastapi_maniflex.pipeline.http.form_data import BUFFER_BYTES, Form, UploadedFile, subrequest_options
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

UNKNOWN_TYPE = "application/octet-stream"

_SNIFFED_BYTES = 8_192
_MAX_NAME_BYTES = 255
_PART_EVENTS = ("part_begin", "part_data", "part_end", "end")
_HEADER_EVENTS = ("header_begin", "header_field", "header_value", "headers_finished")
_MEDIA_TYPE = re.compile(r"[a-z0-9][\w.+-]{0,99}/[a-z0-9][\w.+-]{0,99}", re.ASCII)


@dataclass(frozen=True, slots=True)
class FileRule:
    """The size and the media types that one file field accepts."""

    max_size: int
    # Patterns such as `image/*`. With none, any type is accepted.
    accept: tuple[str, ...] = ()

    def check(self, name: str, *, size: int = 0, content_type: str | None = None) -> None:
        if size > self.max_size:
            message = f"a file for '{name}' may have at most {self.max_size} bytes"
            raise _file_error(413, "FILE_TOO_LARGE", name, message)
        if content_type and self.accept and not any(fnmatchcase(content_type, item) for item in self.accept):
            message = f"'{name}' takes {', '.join(self.accept)}, not {content_type}"
            raise _file_error(415, "FILE_TYPE_NOT_ALLOWED", name, message)


def _file_error(status: int, code: str, name: str, message: str) -> ApiError:
    return ApiError(status, code, message, details=[{"field": name, "message": message}])


def media_type(declared: str) -> str | None:
    """Return a Content-Type header's media type, or None if it is invalid or only says "binary"."""
    bare = declared.partition(";")[0].strip().lower()
    return bare if _MEDIA_TYPE.fullmatch(bare) and bare not in (UNKNOWN_TYPE, "binary/octet-stream") else None


def safe_filename(given: str) -> str:
    """Return a file name without folders, and without control characters that could disguise it."""
    name = "".join(
        item for item in re.split(r"[/\\]", given)[-1] if not unicodedata.category(item).startswith("C")
    )
    # The end is kept, for the sake of the extension.
    return name.encode()[-_MAX_NAME_BYTES:].decode(errors="ignore").strip() or "file"


async def read_form(ctx: OperationContext, rules: Mapping[str, FileRule]) -> Form:
    """Return the request's multipart body. It is read once, and its files last until the request ends."""
    notes = ctx.shared.notes
    if (options := subrequest_options(ctx.request)) and (given := options.form):
        files = {name: item for name, item in given.files.items() if name in rules}
        for name, item in files.items():
            rules[name].check(name, size=item.size, content_type=item.content_type)
        return replace(given, files=files)
    if Form not in notes:
        if not is_multipart(ctx.request):
            raise ApiError(415, "UNSUPPORTED_MEDIA_TYPE", "send the file as multipart/form-data")
        reader = _MultipartReader(rules, ctx.resource.limits)
        ctx.shared.on_end.append(reader.close)
        notes[Form] = await reader.read(ctx.request)
    form: Form = notes[Form]
    return form


@asynccontextmanager
async def open_browser_form(
    request: Request, rules: Mapping[str, FileRule], limits: Limits
) -> AsyncIterator[Form]:
    """Read a form in either of a browser's encodings. Its files are closed after the block."""
    if not is_multipart(request):
        text = (await read_bytes(request, limits.body_bytes)).decode(errors="replace")
        if text.count("&") >= limits.form_parts:
            raise ApiError(400, "INVALID_MULTIPART", f"a form may have at most {limits.form_parts} parts")
        yield Form(parse_qsl(text, keep_blank_values=True))
        return
    reader = _MultipartReader(rules, limits)
    try:
        yield await reader.read(request)
    finally:
        await reader.close(False)


def _malformed(cause: str) -> ApiError:
    return ApiError(400, "INVALID_MULTIPART", f"the multipart body {cause}")


class _MultipartReader:
    """Streams one multipart body into a `Form`."""

    def __init__(self, rules: Mapping[str, FileRule], limits: Limits) -> None:
        self._rules = rules
        self._limits = limits
        self._form = Form()
        # The parser calls back synchronously, and writing a file must not block, so events are queued.
        self._events: list[tuple[str, bytes]] = []
        self._headers: list[list[bytes]] = []
        self._name = ""
        self._buffer = bytearray()
        self._file: UploadedFile | None = None
        self._is_unwanted = self._is_complete = False
        self._parts = self._file_bytes = 0

    async def close(self, outcome: object) -> None:
        for item in self._form.files.values():
            await anyio.to_thread.run_sync(item.content.close)

    async def read(self, request: Request) -> Form:
        from python_multipart.exceptions import FormParserError
        from python_multipart.multipart import MultipartParser, parse_options_header

        max_bytes = self._limits.body_bytes + sum(rule.max_size for rule in self._rules.values())
        if declared_length(request) > max_bytes:
            raise ApiError(
                413, "FILE_TOO_LARGE", f"the body, with its files, may have at most {max_bytes} bytes"
            )
        boundary = parse_options_header(request.headers["content-type"])[1].get(b"boundary")
        if not boundary:
            raise _malformed("has no boundary in its Content-Type")
        callbacks: Any = {f"on_{event}": self._recorder(event) for event in _PART_EVENTS + _HEADER_EVENTS}
        received = 0
        try:
            parser = MultipartParser(boundary, callbacks)
            async for chunk in request.stream():
                received += len(chunk)
                parser.write(chunk)
                await self._handle_events()
                if received - self._file_bytes > self._limits.body_bytes:
                    message = f"beside its files, the body may have at most {self._limits.body_bytes} bytes"
                    raise ApiError(413, "BODY_TOO_LARGE", message)
        except FormParserError as error:
            raise _malformed(f"is malformed: {quoted(error)}") from None
        except ClientDisconnect:
            raise ApiError(400, "BODY_READ_ERROR", "the connection closed before the body ended") from None
        if not self._is_complete:
            raise _malformed("is cut short")
        return self._form

    def _recorder(self, event: str) -> Any:
        return lambda data=b"", start=0, end=0: self._events.append((event, bytes(data[start:end])))

    async def _handle_events(self) -> None:
        events = self._events
        self._events = []
        for event, data in events:
            if event == "part_data":
                await self._add_data(data, is_last=False)
            elif event == "part_end":
                await self._add_data(b"", is_last=True)
            elif event == "part_begin":
                self._headers = []
            elif event == "header_begin":
                self._headers.append([b"", b""])
            elif event in ("header_field", "header_value"):
                self._headers[-1][event == "header_value"] += data
            elif event == "headers_finished":
                self._begin_part({name.lower(): value for name, value in self._headers})
            else:
                self._is_complete = True

    def _begin_part(self, headers: dict[bytes, bytes]) -> None:
        from python_multipart.multipart import parse_options_header

        self._parts += 1
        if self._parts > self._limits.form_parts:
            raise _malformed(f"may have at most {self._limits.form_parts} parts")
        options = parse_options_header(headers.get(b"content-disposition"))[1]
        if b"name" not in options:
            raise _malformed("has a part with no name")
        name = options[b"name"].decode(errors="replace")
        filename = options.get(b"filename")
        self._name = name
        self._file = None
        # A browser sends a picker that was left empty as a file with no name.
        self._is_unwanted = filename is not None and (not filename or name not in self._rules)
        if filename and self._is_unwanted:
            self._form.unwanted.append(name)
        elif filename:
            if name in self._form.files:
                raise validation_failed([(name, "This field takes one file")])
            declared = media_type(headers.get(b"content-type", b"").decode("latin-1"))
            self._rules[name].check(name, content_type=declared)
            self._file = self._form.files[name] = UploadedFile(
                safe_filename(filename.decode(errors="replace")), declared
            )

    async def _add_data(self, data: bytes, *, is_last: bool) -> None:
        """Add a chunk to the current part, and check a file's size and type as soon as they are known."""
        name = self._name
        file = self._file
        if self._is_unwanted:
            return
        self._buffer += data
        if file is None:
            if is_last:
                self._form.texts.append((name, _decode_text(name, self._buffer)))
                self._buffer = bytearray()
            return
        file.size += len(data)
        self._file_bytes += len(data)
        self._rules[name].check(name, size=file.size)
        if file.content_type is None and (is_last or len(self._buffer) >= _SNIFFED_BYTES):
            file.content_type = _detect_type(bytes(self._buffer[:_SNIFFED_BYTES]), file.filename)
            self._rules[name].check(name, content_type=file.content_type)
        if is_last or len(self._buffer) >= BUFFER_BYTES:
            await anyio.to_thread.run_sync(file.write, self._buffer)
            self._buffer = bytearray()
        if is_last:
            file.content.seek(0)


def _decode_text(name: str, raw: bytearray) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise validation_failed([(name[:60], "Input should be UTF-8 text, or a file with a name")]) from None


def _detect_type(start: bytes, filename: str) -> str:
    """Return a file's media type, judged by its first bytes."""
    import filetype

    found = filetype.guess_mime(start) if start else None
    named = mimetypes.guess_type(f"_{filename[-20:]}", strict=False)[0]
    # Text has no signature, so only there does the name decide.
    is_text = (
        named and (named.startswith("text/") or named.endswith(("json", "xml"))) and b"\x00" not in start
    )
    return str(found or (named if is_text else UNKNOWN_TYPE))
