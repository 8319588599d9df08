// Node's `http` agent, keeping one connection. Usage: client.js URL STEPS_AS_JSON. See exchanges.py.
import { createHash } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import { setTimeout as sleep } from "node:timers/promises";

const [url, steps] = [process.argv[2], JSON.parse(process.argv[3])];
const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });

async function perform({ method, path, upload, chunked, expect, reading }) {
  const headers = {};
  if (upload) headers[chunked ? "transfer-encoding" : "content-length"] = chunked ? "chunked" : upload;
  if (expect) headers.expect = "100-continue";
  const signal = AbortSignal.timeout(reading === "cancel" ? 300 : 60_000);
  const request = http.request(url + path, { method, headers, agent, signal });
  const sendBody = () => request.end(Buffer.alloc(upload, "u"));
  let isSent = !expect;
  if (isSent) sendBody();
  request.on("error", () => {});
  // A write can fail after the response has ended, and the request no longer listens by then.
  request.on("socket", (socket) => socket.on("error", () => {}));
  request.on("continue", () => {
    isSent = true;
    sendBody();
  });
  const [response] = await once(request, "response");
  const hash = createHash("sha256");
  if (reading === "pause") await sleep(500);
  for await (const piece of response) {
    hash.update(piece);
    if (reading === "slow") await sleep(piece.length / 2000);
  }
  if (!isSent) request.destroy();
  const { location = null, "set-cookie": cookies = [] } = response.headers;
  return { status: response.statusCode, body: hash.digest("hex"), location, cookies };
}

const results = [];
for (const step of steps) results.push(await perform(step).catch(() => null));
console.log(JSON.stringify(results));
agent.destroy();
