// An OpenID provider on loopback, which gives JWT access tokens to one client.
// Usage: node provider.js CLIENT_ID CLIENT_SECRET. It prints its issuer once it listens.
import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const [clientId, clientSecret] = process.argv.slice(2);
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

const provider = new Provider(issuer, {
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  clients: [
    {
      client_id: clientId,
      client_secret: clientSecret,
      grant_types: ["client_credentials"],
      redirect_uris: [],
      response_types: [],
    },
  ],
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
    resourceIndicators: {
      getResourceServerInfo: () => ({ scope: "orders:read orders:write", accessTokenFormat: "jwt" }),
    },
  },
  ttl: { ClientCredentials: 600 },
});
server.on("request", provider.callback());
console.log(`issuer ${issuer}`);
