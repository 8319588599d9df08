"""The kinds of traffic that a proxy is raced on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from .client import PATH

CONNECTIONS = 64
HTTP2_CONNECTIONS = 8
# The app has a file of each of these sizes.
REPLY_SIZES = (4 << 10, 64 << 10, 1 << 20)

# With `Host` and `Cookie`, these are 13.
BROWSER_HEADERS = {
    "Sec-Ch-Ua": '"Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140"',
    "Sec-Ch-Ua-Mobile": "?0",
    "Sec-Ch-Ua-Platform": '"Linux"',
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "Accept": "application/json, text/plain, */*",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "cors",
    "Sec-Fetch-Dest": "empty",
    "Referer": "https://shop.example/account/orders?page=2",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-GB,en;q=0.9,de;q=0.8",
}
OTHER_COOKIES = (
    "_ga=GA1.1.1846203957.1761040000; "
    "_ga_7QK2M4XW9P=GS2.1.s1761040000$o3$g1$t1761040412$j60$l0$h0; "
    "consent=necessary%2Cstatistics; theme=dark"
)


@dataclass(frozen=True)
class Load:
    title: str
    connections: int = CONNECTIONS
    headers: Mapping[str, str] = field(default_factory=dict)
    # Whether the reference is the last of five cookies, and not in a header of its own.
    in_cookie: bool = False
    # In bytes. The tiny reply has no size here.
    reply: int = 0
    upload: int = 0
    http2: bool = False

    @property
    def path(self) -> str:
        if self.upload:
            return "/api/orders/upload"
        return f"/api/orders/files/{self.reply}" if self.reply else PATH


TINY = Load("A tiny reply")
BROWSER = Load("A browser's request, 4 KiB reply", headers=BROWSER_HEADERS, in_cookie=True, reply=4 << 10)
BROWSER_HTTP2 = replace(BROWSER, title="The same over HTTP/2", http2=True)
LARGE_REPLY = Load("A 64 KiB reply", reply=64 << 10)
DOWNLOAD = Load("A 1 MiB download, 16 connections", connections=16, reply=1 << 20)
UPLOAD = Load("A 16 KiB upload", upload=16 << 10)
ONE_CONNECTION = Load("A tiny reply, one connection", connections=1)
