openapi: 3.1.0
info:
  title: reftoken control API
  version: 0.2.0
  summary: Create, list and revoke sessions, issue tokens and one-time links, and manage signing keys.
  description: |
    The `control` section of the gateway's configuration turns this API on. `control-api.md`, beside this
    file, is the guide.

    These rules hold for every call:

    - An unknown field is an error. A field that is `null` counts as left out.
    - The gateway counts lengths in bytes of UTF-8, so text outside ASCII reaches a `maxLength` sooner.
    - An unknown path gets `404 not_found`, and a wrong method gets `405 method_not_allowed`.
    - A bug in the gateway gives `500 internal`.
  license: {name: MIT, identifier: MIT}
servers:
  - url: http://127.0.0.1:8402
    description: The default value of `control.listen`.
security:
  - controlToken: []
tags:
  - {name: sessions, description: "Sessions, API keys and refresh families."}
  - {name: tokens, description: Access and refresh tokens that the gateway signs.}
  - {name: links, description: "Tokens that work once, such as for a password reset."}
  - {name: keys, description: The keys with which the gateway signs its tokens.}
  - {name: passwords, description: Argon2 password hashes.}
  - {name: store, description: The database in which the gateway keeps sessions.}

paths:
  /v1/sessions:
    post:
      operationId: createSession
      tags: [sessions]
      summary: Create a session or an API key
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/SessionRequest"}
            example: {real_token: {sub: ann, role: admin}, ttl: 12h}
      responses:
        "200":
          description: The session is stored.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/NewSession"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/BodyTooLarge"}
        "503": {$ref: "#/components/responses/CannotStore"}
    get:
      operationId: listSessions
      tags: [sessions]
      summary: List sessions, API keys and refresh families
      description: Give either `subject` or `client_id`. For a rule that makes API keys, `rule` alone is enough.
      parameters:
        - name: subject
          in: query
          description: Lists the entries of this user.
          schema: {$ref: "#/components/schemas/Text"}
        - name: client_id
          in: query
          description: Lists the entries of this OAuth client.
          schema: {$ref: "#/components/schemas/Text"}
        - name: rule
          in: query
          description: Lists only the sessions of this session rule.
          schema: {$ref: "#/components/schemas/Text"}
        - name: since
          in: query
          description: Lists only the entries that were created at or after this time.
          schema: {$ref: "#/components/schemas/TimeFilter"}
        - name: before
          in: query
          description: Lists only the entries that were created before this time.
          schema: {$ref: "#/components/schemas/TimeFilter"}
        - name: cursor
          in: query
          description: The `next` value of the previous page.
          schema: {$ref: "#/components/schemas/Text"}
      responses:
        "200":
          description: One page of entries, newest first.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/SessionPage"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/StoreUnavailable"}

  /v1/revocations:
    post:
      operationId: revokeSessions
      tags: [sessions]
      summary: End one session, or all sessions of a user or a client
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/RevocationRequest"}
            example: {subject: ann}
      responses:
        "200":
          description: The store has confirmed the removal. It is not an error if nothing matched.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Revocation"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/BodyTooLarge"}
        "503": {$ref: "#/components/responses/CannotStore"}

  /v1/tokens:
    post:
      operationId: issueTokens
      tags: [tokens]
      summary: Issue an access token and a refresh token
      description: The pair starts a refresh family, which includes every later pair that is refreshed from it.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/TokenRequest"}
            example: {subject: ann, client_id: phone, scope: read write, claims: {org: {id: 7}}}
      responses:
        "200":
          description: The tokens, in the form of RFC 6749, section 5.1.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/TokenPair"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/SigningOff"}
        "413": {$ref: "#/components/responses/BodyTooLarge"}
        "503": {$ref: "#/components/responses/CannotIssue"}

  /v1/links:
    post:
      operationId: createLink
      tags: [links]
      summary: Create the token for a one-time link
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/LinkRequest"}
            example: {purpose: reset, subject: ann}
      responses:
        "200":
          description: The link is stored.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/NewLink"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/BodyTooLarge"}
        "503": {$ref: "#/components/responses/CannotStore"}

  /v1/links/redeem:
    post:
      operationId: redeemLink
      tags: [links]
      summary: Redeem a one-time link
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/RedemptionRequest"}
      responses:
        "200":
          description: The link was valid, and is now used up.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Redemption"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoSuchLink"}
        "413": {$ref: "#/components/responses/BodyTooLarge"}
        "503": {$ref: "#/components/responses/CannotStore"}

  /v1/keys:
    get:
      operationId: listKeys
      tags: [keys]
      summary: List the signing keys
      responses:
        "200": {$ref: "#/components/responses/KeyRing"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/SigningOff"}
        "503": {$ref: "#/components/responses/KeyRingUnavailable"}
    post:
      operationId: addKey
      tags: [keys]
      summary: Make and publish a passive key
      responses:
        "200":
          description: The key is published. It signs nothing until you promote it.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/NewKey"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/KeyConflict"}
        "503": {$ref: "#/components/responses/KeyRingUnavailable"}

  /v1/keys/{kid}/promote:
    post:
      operationId: promoteKey
      tags: [keys]
      summary: Make a key the one that signs
      description: The key that was active becomes passive. It is retired once its tokens have expired.
      parameters: [{$ref: "#/components/parameters/Kid"}]
      responses:
        "200": {$ref: "#/components/responses/KeyRing"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoSuchKey"}
        "409": {$ref: "#/components/responses/KeyConflict"}
        "503": {$ref: "#/components/responses/KeyRingUnavailable"}

  /v1/keys/{kid}/demote:
    post:
      operationId: demoteKey
      tags: [keys]
      summary: Stop signing with a key, and keep it published
      description: If you demote the active key, no token can be issued until you promote a key.
      parameters: [{$ref: "#/components/parameters/Kid"}]
      responses:
        "200": {$ref: "#/components/responses/KeyRing"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoSuchKey"}
        "409": {$ref: "#/components/responses/KeyConflict"}
        "503": {$ref: "#/components/responses/KeyRingUnavailable"}

  /v1/keys/{kid}/retire:
    post:
      operationId: retireKey
      tags: [keys]
      summary: Delete a passive key
      description: The tokens that this key signed stop verifying.
      parameters: [{$ref: "#/components/parameters/Kid"}]
      responses:
        "200": {$ref: "#/components/responses/KeyRing"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoSuchKey"}
        "409": {$ref: "#/components/responses/KeyConflict"}
        "503": {$ref: "#/components/responses/KeyRingUnavailable"}

  /v1/passwords/hash:
    post:
      operationId: hashPassword
      tags: [passwords]
      summary: Hash a password
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/HashRequest"}
            example: {password: correct horse battery staple}
      responses:
        "200":
          description: The hash, for your app to store.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Hash"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/BodyTooLarge"}
        "503": {$ref: "#/components/responses/Busy"}

  /v1/passwords/verify:
    post:
      operationId: verifyPassword
      tags: [passwords]
      summary: Check a password against a hash
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/VerificationRequest"}
      responses:
        "200":
          description: The password was checked. A wrong password also gets this status, so read `valid`.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Verification"}
        "400": {$ref: "#/components/responses/InvalidRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/BodyTooLarge"}
        "503": {$ref: "#/components/responses/Busy"}

  /v1/backup:
    get:
      operationId: backUpStore
      tags: [store]
      summary: Download a copy of the SQLite store
      responses:
        "200":
          description: A consistent copy of the database file.
          content:
            application/vnd.sqlite3: {}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/BackupUnsupported"}
        "503": {$ref: "#/components/responses/CannotStore"}

components:
  securitySchemes:
    controlToken:
      type: http
      scheme: bearer
      description: The value of `control.token`. Whoever has it can act as any user.

  parameters:
    Kid:
      name: kid
      in: path
      required: true
      description: The id of the key, as the list of keys shows it.
      schema: {$ref: "#/components/schemas/Text"}

  headers:
    RetryAfter:
      description: The number of seconds to wait before you try again.
      required: true
      schema: {type: integer, minimum: 1}

  responses:
    KeyRing:
      description: All the signing keys, as they are after the call.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/KeyRing"}
    InvalidRequest:
      description: A field is missing, wrong or unknown, or the body is not a JSON object.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [invalid_request]}}
    Unauthorized:
      description: The control token is missing or wrong.
      headers:
        WWW-Authenticate:
          required: true
          schema: {type: string, const: Bearer}
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [unauthorized]}}
    NoSuchLink:
      description: The link is unknown, used, expired or revoked, or it was made for another purpose.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [not_found]}}
    NoSuchKey:
      description: No key has this `kid`.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [not_found]}}
    SigningOff:
      description: The configuration has no `signing` section.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [signing_off]}}
    KeyConflict:
      description: >-
        `signing_off` means that the configuration has no `signing` section. `conflict` means that the keys
        are listed in `signing.keys`, that you tried to retire the active key, or that you tried to add a key
        when there are already 64 added or demoted keys.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [signing_off, conflict]}}
    BackupUnsupported:
      description: The store is not SQLite.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [backup_unsupported]}}
    BodyTooLarge:
      description: The body is larger than 64 KiB.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [body_too_large]}}
    StoreUnavailable:
      description: The store failed, or did not answer in time.
      headers: {Retry-After: {$ref: "#/components/headers/RetryAfter"}}
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [store_unavailable]}}
    CannotStore:
      description: The store failed, did not answer in time, or is full.
      headers: {Retry-After: {$ref: "#/components/headers/RetryAfter"}}
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [store_unavailable, store_full]}}
    CannotIssue:
      description: The store is unavailable or full, or no signing key is active.
      headers: {Retry-After: {$ref: "#/components/headers/RetryAfter"}}
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [store_unavailable, store_full, keys_unavailable]}}
    KeyRingUnavailable:
      description: The store is unavailable or full, or no secret in `store.secrets` decrypts the stored keys.
      headers: {Retry-After: {$ref: "#/components/headers/RetryAfter"}}
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [store_unavailable, store_full, keys_unavailable]}}
    Busy:
      description: Too many passwords are already waiting to be hashed or checked.
      headers: {Retry-After: {$ref: "#/components/headers/RetryAfter"}}
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/Problem"
            properties: {code: {enum: [busy]}}

  schemas:
    Text:
      type: string
      minLength: 1
    Id:
      type: string
      pattern: "^[0-9a-f]{40}$"
    Time:
      type: string
      format: date-time
      pattern: '^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$'
    TimeFilter:
      description: A time in UTC like `2026-01-31T12:00:00Z`, or Unix seconds.
      type: string
      minLength: 1
    Duration:
      description: Whole seconds, or a duration like `15m`, `3h` or `30d`. The range is 1 second to 100 years.
      type: [integer, string]
      minimum: 1
      maximum: 3153600000
      minLength: 1
    Purpose:
      description: What the link is for. A link can be redeemed only for the purpose that it was made for.
      type: string
      minLength: 1
      maxLength: 128
      pattern: '^[^\x00-\x1f\x7f-\x9f]*$'
    Password:
      type: string
      format: password
      maxLength: 4096

    SessionRequest:
      type: object
      additionalProperties: false
      required: [real_token]
      properties:
        real_token:
          description: >-
            What the app gets with each request of this session. Give an object, or one line of text with no
            space at either end. It must fit `limits.token_size`.
          type: [object, string]
          minLength: 1
        rule:
          description: The name of an entry under `sessions`. It is required if there are several.
          $ref: "#/components/schemas/Text"
        subject:
          description: The user whose session it is. The default is the real token's `sub`.
          $ref: "#/components/schemas/Text"
        name:
          description: A name to show in listings.
          type: string
          minLength: 1
          maxLength: 200
        ttl:
          description: The session's lifetime. The default is the rule's `ttl`. Its `max_ttl` is the cap.
          $ref: "#/components/schemas/Duration"
    NewSession:
      type: object
      additionalProperties: false
      required: [id, reference, expires_at]
      properties:
        id:
          description: Identifies the session in listings and revocations. It cannot be used to log in.
          $ref: "#/components/schemas/Id"
        reference:
          description: The secret that the client sends with its requests. It is never shown again.
          type: string
        expires_at: {$ref: "#/components/schemas/Time"}
        set_cookie:
          description: A `Set-Cookie` value that holds the reference. It is present if the rule has a cookie.
          type: string
    SessionPage:
      type: object
      additionalProperties: false
      required: [sessions, next]
      properties:
        sessions:
          type: array
          maxItems: 25
          items: {$ref: "#/components/schemas/Session"}
        next:
          description: The `cursor` for the next page. It is null on the last page.
          type: [string, "null"]
    Session:
      type: object
      additionalProperties: false
      required: [id, kind, rule, name, subject, client_id, created_at, expires_at]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        kind:
          description: A refresh family has the kind `refresh`. An API key has the kind `session`.
          type: string
          enum: [session, refresh]
        rule:
          description: The session rule. It is null for a refresh family, and for a session that 0.1.0 wrote.
          type: [string, "null"]
        name: {type: [string, "null"]}
        subject: {type: [string, "null"]}
        client_id: {type: [string, "null"]}
        created_at: {$ref: "#/components/schemas/Time"}
        expires_at: {$ref: "#/components/schemas/Time"}
        last_used_at:
          description: Only API keys have this field. It is the start of the hour of the last use, or null.
          oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]
    RevocationRequest:
      description: Give exactly one of the fields.
      type: object
      additionalProperties: false
      minProperties: 1
      maxProperties: 1
      properties:
        subject:
          description: Ends all of this user's sessions, API keys, refresh families and one-time links.
          $ref: "#/components/schemas/Text"
        client_id:
          description: Ends all the sessions, API keys and refresh families of this OAuth client.
          $ref: "#/components/schemas/Text"
        id:
          description: Ends the one entry that has this id in a listing.
          $ref: "#/components/schemas/Id"
    Revocation:
      type: object
      additionalProperties: false
      required: [revoked]
      properties:
        revoked:
          description: How many sessions, API keys and refresh families ended. Links are not counted.
          type: integer
          minimum: 0

    TokenRequest:
      type: object
      additionalProperties: false
      required: [subject]
      properties:
        subject:
          description: The user, who becomes the `sub` claim.
          $ref: "#/components/schemas/Text"
        client_id:
          description: The `client_id` claim. Without this field, that claim is `signing.audience`.
          $ref: "#/components/schemas/Text"
        scope:
          description: The scopes to grant, as an array or as one string with spaces between them.
          type: [string, array]
          items: {type: string, pattern: '^[!#-\[\]-~]+$'}
        claims:
          description: More claims for the access token. The whole token must fit `limits.token_size`.
          type: object
          propertyNames:
            not: {enum: [iss, sub, aud, exp, nbf, iat, jti, client_id, scope, scp, sid]}
        ttl:
          description: >-
            The lifetime of each access token in the family. The default is `signing.access_ttl`. A value
            above `signing.refresh_ttl` is an error.
          $ref: "#/components/schemas/Duration"
    TokenPair:
      type: object
      additionalProperties: false
      required: [access_token, refresh_token, token_type, expires_in]
      properties:
        access_token: {type: string, description: A JWT that follows RFC 9068.}
        refresh_token: {type: string, pattern: ^rtr_}
        token_type: {type: string, const: Bearer}
        expires_in: {type: integer, minimum: 0, description: The seconds until the access token expires.}
        scope: {type: string, description: The granted scopes. It is left out if there are none.}

    LinkRequest:
      type: object
      additionalProperties: false
      required: [purpose, subject]
      properties:
        purpose: {$ref: "#/components/schemas/Purpose"}
        subject:
          description: The user whom the link is for.
          $ref: "#/components/schemas/Text"
        data:
          description: Any JSON value. You get it back when the link is redeemed.
        ttl:
          description: >-
            The link's lifetime. Four purposes have a default: `verify` 7 days, `reset` 15 minutes, `invite`
            14 days and `register` 30 minutes. For any other purpose this field is required.
          $ref: "#/components/schemas/Duration"
    NewLink:
      type: object
      additionalProperties: false
      required: [token, expires_at]
      properties:
        token: {type: string, pattern: ^rtl_, description: The secret to put in the link's URL.}
        expires_at: {$ref: "#/components/schemas/Time"}
    RedemptionRequest:
      type: object
      additionalProperties: false
      required: [purpose, token]
      properties:
        purpose: {$ref: "#/components/schemas/Purpose"}
        token: {$ref: "#/components/schemas/Text"}
    Redemption:
      type: object
      additionalProperties: false
      required: [subject, data]
      properties:
        subject: {type: string}
        data: {description: "The `data` that the link was made with, or null."}

    KeyRing:
      type: object
      additionalProperties: false
      required: [keys]
      properties:
        keys:
          type: array
          items: {$ref: "#/components/schemas/Key"}
    Key:
      type: object
      additionalProperties: false
      required: [kid, state, algorithm, created_at]
      properties:
        kid: {type: string}
        state:
          description: The active key signs new tokens. A passive key only verifies.
          type: string
          enum: [active, passive]
        algorithm:
          type: string
          enum: [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, ES512, EdDSA, HS256, HS384, HS512]
        created_at:
          description: It is null for a key that is listed in `signing.keys`.
          oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]
    NewKey:
      type: object
      additionalProperties: false
      required: [kid]
      properties:
        kid: {type: string}

    HashRequest:
      type: object
      additionalProperties: false
      required: [password]
      properties:
        password: {$ref: "#/components/schemas/Password"}
    Hash:
      type: object
      additionalProperties: false
      required: [hash]
      properties:
        hash: {type: string, pattern: '^\$argon2id\$', description: An Argon2id hash in PHC format.}
    VerificationRequest:
      type: object
      additionalProperties: false
      required: [password, hash]
      properties:
        password: {$ref: "#/components/schemas/Password"}
        hash:
          description: An Argon2i, Argon2d or Argon2id hash in PHC format. It may come from another library.
          $ref: "#/components/schemas/Text"
    Verification:
      type: object
      additionalProperties: false
      required: [valid]
      properties:
        valid: {type: boolean, description: Whether the password matches the hash.}

    Problem:
      description: An error, in the form of RFC 9457.
      type: object
      additionalProperties: false
      required: [type, title, status, code, detail]
      properties:
        type: {type: string, const: "about:blank"}
        title: {type: string, description: The name of the HTTP status.}
        status: {type: integer, description: The HTTP status.}
        code: {type: string, description: A fixed word for your program to act on.}
        detail: {type: string, description: An explanation for a person. Its wording can change.}
        field: {type: string, description: "With `invalid_request`, the field that is at fault, if any is."}
