// A bounded run of mixed requests over HTTP/1.1 and HTTP/2. Prints how many ended in each way.
// Usage: load.js URL COUNT HOST...
import { createHash } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";

const [url, count, ...hosts] = process.argv.slice(2);
const digestOf = (body) => createHash("sha256").update(body).digest("hex");
const upload = (size) => ["POST", "/digest", Buffer.alloc(size, "u"), 200, digestOf(Buffer.alloc(size, "u"))];
// Each has a method, a path, a body, and the status and the start of the body that it must get.
const KINDS = [
  ["GET", "/ok?a=1", undefined, 200, "/ok?a=1"],
  ["GET", "/bytes/70000", undefined, 200, "0123456789".repeat(7000)],
  ["GET", "/events/20", undefined, 200, "data: tick\n\n".repeat(20)],
  ["DELETE", "/empty/204", undefined, 204, ""],
  ["POST", "/private", Buffer.alloc(20_000), 401, '{"code":"token_missing"'],
  upload(100),
  upload(30_000),
];

const agent = new http.Agent({ keepAlive: true });
const sessions = [http2.connect(url), http2.connect(url)];

async function overHttp1(method, path, host, body) {
  const [response] = await once(
    http.request(url + path, { method, agent, headers: { host } }).end(body),
    "response",
  );
  return [response.statusCode, response];
}

async function overHttp2(session, method, path, host, body) {
  const stream = session.request(
    { ":method": method, ":path": path, ":authority": host },
    { endStream: !body },
  );
  if (body) stream.end(body);
  const [headers] = await once(stream, "response");
  return [headers[":status"], stream];
}

const outcomes = {};
let begun = 0;

async function work(send) {
  while (begun < count) {
    const number = begun++;
    const [method, path, body, status, text] = KINDS[number % KINDS.length];
    const host = hosts[number % hosts.length];
    let outcome;
    try {
      const [answered, stream] = await send(method, path, host, body);
      const pieces = [];
      await once(
        stream.on("data", (piece) => pieces.push(piece)),
        "end",
      );
      const isRight = answered === status && Buffer.concat(pieces).toString().startsWith(text);
      outcome = isRight ? "right" : `${host} ${method} ${path}: ${answered}`;
    } catch (error) {
      outcome = `${host} ${method} ${path}: ${error.code}`;
    }
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
  }
}

const senders = [overHttp1, overHttp1, ...sessions.map((session) => overHttp2.bind(null, session))];
await Promise.all(senders.flatMap((send) => Array.from({ length: 12 }, () => work(send))));
console.log(JSON.stringify(outcomes));
agent.destroy();
for (const session of sessions) session.close();
