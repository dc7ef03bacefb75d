"""Sends mail by SMTP."""

import logging
import re
import smtplib
import ssl
from collections.abc import Callable
from contextlib import suppress
from email.message import EmailMessage
from email.utils import formatdate, make_msgid, parseaddr
from typing import Annotated, Any
from urllib.parse import unquote, urlsplit

import anyio.to_thread
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationError

from fastapi_maniflex.addresses import is_loopback
from fastapi_maniflex.errors import ConfigurationError, validation_failed
from fastapi_maniflex.events.emit import parse_write_operations
from fastapi_maniflex.feature_support.field_features import ChangeListener
from fastapi_maniflex.jobs import Job, JobError, Jobs, Task
from fastapi_maniflex.model.rows import detached_instance
from fastapi_maniflex.operations import Operation, Operations
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import as_stage
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord
from fastapi_maniflex.routing.registration import Registration

logger = logging.getLogger("fastapi_maniflex")

_TIMEOUT_SECONDS = 30
# One mailbox, and nothing that a header would read as a name, a list or an encoded word.
_ADDRESS = re.compile(r"(?!.*=\?)[\w.!#$%&'*+/=?^`{|}~-]{1,64}@[\w.-]{1,253}")


def _validate_address(text: str) -> str:
    if not _ADDRESS.fullmatch(text):
        raise ValueError("this is not one e-mail address")
    return text


_Mailbox = Annotated[str, AfterValidator(_validate_address)]


# One e-mail message. The docstring below is part of its JSON schema.
class Mail(BaseModel, frozen=True):
    """`to` is one address or a list. Line breaks in `subject` become spaces."""

    to: Annotated[
        list[_Mailbox],
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
        Field(min_length=1, max_length=100),
    ]
    # A header would decode what begins with "=?", line breaks and all.
    subject: Annotated[str, AfterValidator(lambda text: " ".join(text.split()).replace("=?", "= ?"))]
    text: str
    html: str | None = None
    reply_to: _Mailbox | None = None


class Mailer:
    """Sends mail through the SMTP server at `url`.

    `smtps://` uses TLS from the start. `smtp://` requires STARTTLS, except on a loopback address.
    """

    def __init__(self, url: str, *, sender: str, verify: ssl.SSLContext | None = None) -> None:
        self._url = urlsplit(url)
        self._sender = sender
        self._verify = verify
        self._is_local = is_loopback(url)
        if self._url.scheme not in ("smtp", "smtps") or not self._url.hostname or "@" not in sender:
            raise ConfigurationError(
                "Mailer takes a URL like smtp://user:password@host:587, and a sender's address"
            )

    async def send(self, mail: Mail) -> None:
        """Send a mail. Raise `OSError` if the server is down or accepts none of the addresses."""
        await anyio.to_thread.run_sync(self._send, mail)

    def _send(self, mail: Mail) -> None:
        url = self._url
        context = self._verify or ssl.create_default_context()
        message = self._build_message(mail)
        host = url.hostname or ""
        if url.scheme == "smtps":
            server: smtplib.SMTP = smtplib.SMTP_SSL(
                host, url.port or 465, timeout=_TIMEOUT_SECONDS, context=context
            )
        else:
            server = smtplib.SMTP(host, url.port or 587, timeout=_TIMEOUT_SECONDS)
        try:
            if url.scheme == "smtp" and (self._verify or not self._is_local):
                server.starttls(context=context)
            if url.username:
                server.login(unquote(url.username), unquote(url.password or ""))
            if refused := server.send_message(message, to_addrs=mail.to):
                logger.warning("The mail server refused %s of %s addresses", len(refused), len(mail.to))
            # The server has accepted the mail, so a failure now must not send it again.
            with suppress(OSError):
                server.quit()
        finally:
            server.close()

    def _build_message(self, mail: Mail) -> EmailMessage:
        message = EmailMessage()
        domain = parseaddr(self._sender)[1].rpartition("@")[2]
        headers = {
            "From": self._sender,
            "To": ", ".join(mail.to),
            "Reply-To": mail.reply_to,
            "Subject": mail.subject,
            "Date": formatdate(),
            "Message-ID": make_msgid(domain=domain),
        }
        for name, value in headers.items():
            if value:
                message[name] = value
        # Not every server accepts 8-bit content.
        message.set_content(mail.text, cte="quoted-printable")
        if mail.html is not None:
            message.add_alternative(mail.html, subtype="html", cte="quoted-printable")
        return message


class SendMail(ChangeListener):
    """Sends the `Mail` that `build(ctx, row)` returns for a write, once that write has committed.

    With `jobs`, the mail is stored as a job and retried if sending fails.
    """

    def __init__(
        self,
        mailer: Mailer,
        build: Callable[[Context, Any], Any],
        *,
        operations: Operations = (Operation.CREATE,),
        jobs: Jobs | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(())
        self._mailer = mailer
        self._jobs = jobs
        self._operations = parse_write_operations("SendMail", operations)
        self._build: Any = as_stage(build)
        self._task: Task[Mail] | None = None
        if jobs is not None:
            name = name or f"mail.{re.sub(r'[^A-Za-z0-9_]', '', getattr(build, '__name__', ''))}"
            self._task = jobs.handler(name=name, attempts=10, backoff=10)(self._send)

    def _add_to(self, registration: Registration) -> None:
        registration.extensions.write_rules.append(self)
        if self._jobs is not None:
            self._jobs._install_shared(registration.host.app_registration)

    async def _record(self, record: ChangeRecord) -> None:
        if record.operation not in self._operations:
            return
        ctx = record.ctx
        try:
            mail = await self._build(ctx, detached_instance(ctx.resource.model, record.row))
        except ValidationError as error:
            if error.title != Mail.__name__:
                raise
            raise validation_failed([("", f"No mail can be sent: {error.errors()[0]['msg']}")]) from None
        if mail is not None and self._task is not None:
            await self._task.enqueue(mail, ctx=ctx)
        elif mail is not None:
            ctx.in_background(self._mailer.send, mail)

    async def _send(self, job: Job, mail: Mail) -> None:
        """Send a mail as a job. A permanent refusal of every address fails the job without a retry."""
        try:
            await self._mailer.send(mail)
        except smtplib.SMTPRecipientsRefused as error:
            if all(code >= 500 for code, _ in error.recipients.values()):
                raise JobError("the mail server refuses the address") from None
            raise
