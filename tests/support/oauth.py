"""An OAuth server on loopback that grants signed tokens for client credentials."""

import base64
import json
import time
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa


def _text(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class TokenServer(ThreadingHTTPServer):
    def __init__(self, secret, tls=None):
        super().__init__(("127.0.0.1", 0), _Grants)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}/token"
        self.secret, self.life, self.away, self.forms = secret, 600, False, []
        self._key = rsa.generate_private_key(65537, 2048)
        Thread(target=self.serve_forever, daemon=True).start()

    def public_keys(self):
        modulus = _text(self._key.public_key().public_numbers().n.to_bytes(256))
        return json.dumps({"keys": [{"kty": "RSA", "kid": "one", "n": modulus, "e": "AQAB"}]})

    def token(self, user, audience="kafka"):
        now = int(time.time())
        claims = {"sub": user, "aud": audience, "iat": now, "exp": now + self.life}
        parts = {"alg": "RS256", "kid": "one"}, claims
        signed = ".".join(_text(json.dumps(part).encode()) for part in parts)
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{_text(signature)}"


class _Grants(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        form = dict(urllib.parse.parse_qsl(body.decode()))
        user, _, secret = (
            base64.b64decode(self.headers["Authorization"][6:]).decode().partition(":")
        )
        if server.away:
            code, answer = 503, {}
        elif secret != server.secret or form["grant_type"] != "client_credentials":
            code, answer = 401, {"error": "invalid_client", "error_description": f"not {secret}"}
        else:
            server.forms.append(form)
            code, answer = 200, {"access_token": server.token(user, form.get("audience", "kafka"))}
        self.send_response(code)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass
