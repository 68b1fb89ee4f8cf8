"""Checks the operator's token before a request's body is read, and bounds that body."""

import hmac
import re

from fastapi import HTTPException, Request
from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tierfed import limits
from tierfed_services.link.intake import read_body

# These take a node's proof instead, and check it themselves.
_LINK_PATHS = re.compile(r"/v1/link(/join|/poll)?|/v1/runs/[^/]+/rounds/[^/]+")


class OperatorGuard:
    """Middleware, as FastAPI reads a route's body before it runs the route's dependencies."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "")
        if scope["type"] == "http" and path.startswith("/v1") and not _LINK_PATHS.fullmatch(path):
            try:
                receive = await self._admit(Request(scope, receive))
            except HTTPException as error:
                refusal = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
                return await refusal(scope, receive, send)
        return await self._app(scope, receive, send)

    async def _admit(self, request: Request) -> Receive:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        matches = hmac.compare_digest(given.strip().encode("latin-1"), self._token)
        if scheme.lower() != "bearer" or not matches:
            raise HTTPException(
                401,
                "send the operator's token as `Authorization: Bearer TOKEN`",
                {"WWW-Authenticate": "Bearer"},
            )
        body = await read_body(request, limits.MAX_SPEC_BYTES, "a spec is far smaller")
        # `curl -d` labels JSON as a form; with a bearer token there is no harm in reading it.
        others = [header for header in request.scope["headers"] if header[0] != b"content-type"]
        request.scope["headers"] = [*others, (b"content-type", b"application/json")]
        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def receive() -> Message:
            return unread.pop() if unread else await request.receive()

        return receive
