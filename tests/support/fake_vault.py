"""A stand-in for the three Transit endpoints that the provider uses, as Vault's API docs describe them."""

import base64
import hmac
import os
from contextlib import contextmanager

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse

from tests.support.harness import running


def _text(raw):
    return base64.b64encode(raw).decode()


class Vault:
    def __init__(self, *names):
        self.keys = {name: [os.urandom(32)] for name in names}
        self.token, self.is_sealed, self.min_decryption_version, self.requests = "token", False, 1, []

    def rotate(self, name):
        self.keys[name].append(os.urandom(32))

    async def answer(self, path: str, request: Request):
        self.requests.append(path)
        verb, *rest = path.split("/")
        versions, body = self.keys.get(rest[verb == "datakey"]), await request.json()
        if self.is_sealed:
            return JSONResponse({"errors": ["Vault is sealed"]}, 503)
        if request.headers.get("x-vault-token") != self.token:
            return JSONResponse({"errors": ["permission denied"]}, 403)
        if versions is None:
            return JSONResponse({"errors": ["encryption key not found"]}, 400)
        try:
            return {"data": getattr(self, verb)(versions, **body)}
        except (InvalidTag, ValueError, IndexError) as error:
            return JSONResponse({"errors": [str(error) or "cipher: message authentication failed"]}, 400)

    def datakey(self, versions, bits):
        secret, nonce = os.urandom(bits // 8), os.urandom(12)
        wrapped = _text(nonce + AESGCM(versions[-1]).encrypt(nonce, secret, None))
        return {"plaintext": _text(secret), "ciphertext": f"vault:v{len(versions)}:{wrapped}"}

    def decrypt(self, versions, ciphertext):
        _, version, text = ciphertext.split(":")
        if int(version[1:]) < self.min_decryption_version:
            raise ValueError("ciphertext or signature version is disallowed by policy (too old)")
        raw = base64.b64decode(text)
        return {"plaintext": _text(AESGCM(versions[int(version[1:]) - 1]).decrypt(raw[:12], raw[12:], None))}

    def hmac(self, versions, input, key_version=0):
        digest = hmac.digest(versions[key_version - 1], base64.b64decode(input), "sha256")
        return {"hmac": f"vault:v{key_version or len(versions)}:{_text(digest)}"}


@contextmanager
def running_vault(*names):
    vault, app = Vault(*names), FastAPI()
    app.post("/v1/transit/{path:path}")(vault.answer)
    with running(app) as vault.address:
        yield vault
