"""Guesses from names whether a field holds a privilege or a credential."""

import re
from collections.abc import Iterable
from enum import Enum, auto

from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind

# The last word of a model whose rows are callers, or give rights to one.
_ACCOUNT_MODEL = re.compile(
    r"(^|_)(user|account|profile|member|membership|staff|admin|collaborator|invite"
    r"|invitation|role|permission|grant|api_?key|token|session)s?(_(link|model|table|db|base|in_db))?$"
    r"|(^|_)users?_(org|organi[sz]ation|team|group|project|workspace|tenant|company)s?(_|$)"
)
_NOT_ACCOUNT_MODEL = re.compile(r"(^|_)(cast|crew|band|family|bank|ledger)_")

# These mean a privilege in any model.
_PRIVILEGE = re.compile(
    r"((is|has)_)?(\w+_)?(super_?user|super_?admin|sysadmin|sudo)"
    r"|(is|has)_(\w+_)?(admin|administrator|staff|moderator)(_access|_rights)?"
)
# These mean a privilege only in an account: a chat message has a `role` too.
_ACCOUNT_PRIVILEGE = re.compile(
    r"((user|account|member|access|auth|app|global|system|org|team)_)?"
    r"(roles?|permissions?|privileges?|scopes?|entitlements|clearance)(_(ids?|names?|level|mask))?"
    r"|access_level|user_type|user_level"
)
_ACCOUNT_FLAG = re.compile(
    r"(is_)?(admin|administrator|staff|moderator|root|owner|manager|banned|suspended|disabled|approved)"
    r"|(is_)?((email|phone)_)?(verified|confirmed)"
    r"|(can|may)_\w+"
)
_ACCOUNT_TIME = re.compile(r"(\w+_)?(verified|confirmed)(_at)?|(banned|suspended|disabled|locked)_(at|until)")

_PASSWORD_WORD = r"(password|passwd|pwd|pw|passphrase|passcode|pin)"
_SECRET_WORD = rf"({_PASSWORD_WORD}|pass|secret|token|key|api_?key|otp)"
_HASH = re.compile(
    rf"(\w+_)?(hashed_?{_SECRET_WORD}|{_SECRET_WORD}_?(hash|hashed|digest|salt))|encrypted_password"
)
_PASSWORD = re.compile(r"(\w+_)?(password|passwd|pwd|passphrase)")
_SECRET = re.compile(
    r"(\w+_)?(secret|token|api_?key|(secret|private|signing|encryption|access|session|auth)_key|credentials?"
    r"|(recovery|backup|reset|verification|activation|confirmation|access|otp)_codes?|otp|totp_seed)"
)
# Cursors and public identifiers that are called tokens.
_NOT_SECRET = re.compile(r"(\w+_)?(page|next|continuation|sync|delta|cursor|idempotency|public|is|has)_\w+")
# These are credentials only in an account.
_ACCOUNT_SECRET = re.compile(r"salt|pin|passcode")
_KEY_MODEL = re.compile(r"(^|_)(api_?key|token)s?$")

_HOLDS_SECRETS = (Kind.TEXT, Kind.BYTES, Kind.UUID, Kind.JSON, Kind.ARRAY, Kind.OTHER)


class Credential(Enum):
    """The kinds of credential, which differ in who may set one."""

    # Only the server can compute it.
    HASH = auto()
    # A user chooses it, and the server must hash it.
    PASSWORD = auto()
    # The server issues it to one of its users, as with a reset token.
    ISSUED = auto()
    # A client may supply it, as with the key for another service.
    SUPPLIED = auto()


def looks_like_account(model: ModelSpec) -> bool:
    """Return whether a model's rows seem to be callers, or to give rights to callers."""
    return is_account_named(model.name, model.fields)


def is_account_named(model_name: str, field_names: Iterable[str]) -> bool:
    """Do what `looks_like_account` does, for a table that has no model yet."""
    name = snake_case(model_name)
    if _ACCOUNT_MODEL.search(name) and not _NOT_ACCOUNT_MODEL.search(name):
        return True
    names = {snake_case(name) for name in field_names}
    # A password beside a host belongs to another system.
    has_password = any(name == "password" or (_HASH.fullmatch(name) and "pass" in name) for name in names)
    return has_password and "email" in names and names.isdisjoint({"host", "hostname", "url", "server"})


def looks_like_privilege(field: FieldSpec, *, in_account: bool) -> bool:
    """Return whether a field seems to decide what a caller may do."""
    name = snake_case(field.name)
    kind = field.codec.kind
    # Older schemas store a flag as a number.
    is_flag = kind in (Kind.BOOLEAN, Kind.INTEGER) and not field.column.foreign_keys
    if is_flag and _PRIVILEGE.fullmatch(name):
        return True
    if not in_account:
        return False
    if kind is Kind.DATETIME:
        return bool(_ACCOUNT_TIME.fullmatch(name))
    return names_rights(name) or (is_flag and bool(_ACCOUNT_FLAG.fullmatch(name)))


def names_rights(name: str) -> bool:
    """Return whether a field or a relation of an account seems to hold its roles or permissions."""
    return bool(_ACCOUNT_PRIVILEGE.fullmatch(snake_case(name)))


def credential_kind(model: ModelSpec, field: FieldSpec, *, in_account: bool) -> Credential | None:
    """Return the kind of credential that a field seems to hold, or None."""
    if field.column.foreign_keys:
        return None
    return credential_named(model.name, field.name, field.codec.kind, in_account=in_account)


def credential_named(model_name: str, field_name: str, kind: Kind, *, in_account: bool) -> Credential | None:
    """Do what `credential_kind` does, for a column that is no foreign key."""
    name = snake_case(field_name)
    if kind not in _HOLDS_SECRETS or _NOT_SECRET.fullmatch(name):
        return None
    if _HASH.fullmatch(name):
        return Credential.HASH
    if in_account and name in ("password", "passwd", "pwd", "user_password"):
        return Credential.PASSWORD
    is_own_key = name in ("key", "value") and bool(_KEY_MODEL.search(snake_case(model_name)))
    if is_own_key or (in_account and (_ACCOUNT_SECRET.fullmatch(name) or _is_issued(name))):
        return Credential.ISSUED
    return Credential.SUPPLIED if _PASSWORD.fullmatch(name) or _SECRET.fullmatch(name) else None


def _is_issued(name: str) -> bool:
    """Return whether an account's secret seems to be for this app, unlike `github_token`."""
    purposes = r"(password|reset|recovery|backup|email|verification|verify|activation|confirmation|invite"
    purposes += r"|invitation|remember|session|auth|login|api|access|refresh|otp|totp|mfa|two_factor)"
    return bool(_SECRET.fullmatch(name) and re.fullmatch(rf"({purposes}_)*[a-z]+", name))
