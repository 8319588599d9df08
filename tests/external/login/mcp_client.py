"""The official MCP client, which knows only the server's URL. Usage: python mcp_client.py URL CALLBACK.

It prints where the user must log in, reads the URL that the browser came back to, and prints a tool's result.
"""

import asyncio
import sys
from urllib.parse import parse_qsl, urlsplit

import httpx2
from mcp import Client
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import AuthorizationCodeResult, OAuthClientMetadata


class Memory:
    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client


async def show(url):
    print(url, flush=True)


async def read_callback():
    return AuthorizationCodeResult(**dict(parse_qsl(urlsplit(input()).query)))


async def main(url, callback):
    metadata = OAuthClientMetadata(redirect_uris=[callback], token_endpoint_auth_method="none")
    auth = OAuthClientProvider(url, metadata, Memory(), show, read_callback)
    async with (
        httpx2.AsyncClient(auth=auth, timeout=60) as http,
        Client(streamable_http_client(url, http_client=http)) as client,
    ):
        print((await client.call_tool("add", {"a": 2, "b": 3})).content[0].text)


asyncio.run(main(*sys.argv[1:]))
