"""An MCP server with one tool and no authorization code. Usage: python mcp_server.py PORT."""

import sys

from mcp.server import MCPServer

server = MCPServer("sums")


@server.tool()
def add(a: int, b: int) -> int:
    return a + b


server.run("streamable-http", port=int(sys.argv[1]))
