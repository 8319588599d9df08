// A Node app on two ports, HTTP/1.1 and h2c. wsgi_app.py has the same paths.
// Usage: app.js HTTP1_PORT HTTP2_PORT [REQUESTS_BEFORE_GOAWAY]
import { createHash } from "node:crypto";
import http from "node:http";
import http2 from "node:http2";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";

const [http1Port, http2Port, requestsBeforeGoaway] = process.argv.slice(2).map(Number);

function* repeat(piece, count) {
  for (let sent = 0; sent < count; sent++) yield piece;
}

async function answer(request, response) {
  const [, name, argument] = request.url.split("?")[0].split("/");
  const count = Number(argument);
  const send = (status, body, headers = {}) => {
    response.writeHead(status, { "content-length": Buffer.byteLength(body), ...headers });
    response.end(body);
  };
  switch (name) {
    case "digest": {
      const hash = createHash("sha256");
      for await (const piece of request) hash.update(piece);
      return send(200, hash.digest("hex"));
    }
    case "early":
      return send(count, "not read");
    case "private":
      return send(401, "who are you?");
    case "empty":
      response.writeHead(count);
      return response.end();
    case "bytes":
      return send(200, Buffer.alloc(count, "0123456789"));
    case "events":
      response.writeHead(200, { "content-type": "text/event-stream" });
      return pipeline(Readable.from(repeat("data: tick\n\n", count)), response);
    case "slow":
      await sleep(count);
      return send(200, "late");
    case "broken":
      response.writeHead(200, { "content-length": 1000 });
      response.write("half");
      await sleep(100);
      return request.stream
        ? request.stream.close(http2.constants.NGHTTP2_INTERNAL_ERROR)
        : response.destroy();
    case "headers":
      return send(302, "", {
        location: "/ok",
        "set-cookie": ["a=1", "b=2"],
        link: [...repeat("</a.js>", count)],
      });
    default:
      return send(200, request.url);
  }
}

// A client that leaves makes the answer fail, which is no fault of the app's.
const serve = (request, response) => answer(request, response).catch(() => response.destroy());
const plain = http.createServer(serve).listen(http1Port, "127.0.0.1");
const multiplexed = http2.createServer({ maxSessionMemory: 1000 }, serve).listen(http2Port, "127.0.0.1");
const sessions = new Set();
multiplexed.on("session", (session) => {
  let requests = 0;
  sessions.add(session);
  session.on("close", () => sessions.delete(session));
  // Node 20 can corrupt its own heap if a session is closed while it is still reading frames.
  session.on("stream", () => ++requests === requestsBeforeGoaway && setImmediate(() => session.close()));
});
process.on("SIGTERM", () => {
  for (const closable of [plain, multiplexed, ...sessions]) closable.close();
});
