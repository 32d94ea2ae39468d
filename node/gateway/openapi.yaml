openapi: 3.0.3
info:
  title: bdso gateway
  version: "1"
  description: >
    A quorum client of one bdso cluster, which signs with its user's key. It answers only on
    loopback, and refuses requests whose Host or Origin is another site's.
servers:
  - url: http://127.0.0.1:7400
paths:
  /v1/status:
    get:
      operationId: getStatus
      summary: Ask every server how it is
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/objects:
    get:
      operationId: listObjects
      summary: List the sets and ledgers that the key may read
      responses:
        "200": {$ref: "#/components/responses/Objects"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/records:
    get:
      operationId: getRecords
      summary: Read a page of a set, in ID order
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/eventual"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Records"}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: addRecord
      summary: Add the body as one record
      description: Adding a record again changes nothing, so this is always safe to repeat.
      security: [{token: []}]
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/wait"}
      requestBody: {$ref: "#/components/requestBodies/Raw"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/batch:
    post:
      operationId: addRecords
      summary: Add several records
      security: [{token: []}]
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/wait"}
      requestBody: {$ref: "#/components/requestBodies/Batch"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/records/{id}:
    get:
      operationId: getRecord
      summary: Read one record; 404 if the set lacks it
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/eventual"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Record"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/records/{id}/raw:
    get:
      operationId: getRecordBytes
      summary: Download a record's exact bytes
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/eventual"}
      responses:
        "200": {$ref: "#/components/responses/Bytes"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/records/{id}/receipt:
    get:
      operationId: getRecordReceipt
      summary: Get a receipt for a record
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Receipt"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/records/{id}/absence:
    get:
      operationId: proveAbsent
      summary: Get a proof that the set lacked a record at a time; 409 if it is there
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/id"}
      responses:
        "200": {$ref: "#/components/responses/Receipt"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/count:
    get:
      operationId: countRecords
      summary: Count a set's records
      description: It reads every ID, so its time grows with the set.
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/eventual"}
      responses:
        "200": {$ref: "#/components/responses/Count"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/lookup:
    post:
      operationId: lookUpRecords
      summary: Say of each of many records whether the set holds it
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/eventual"}
      requestBody:
        description: Up to 16 MiB. Each record has one of text, base64 and id.
        content:
          application/json:
            schema:
              type: object
              required: [records]
              properties:
                records: {type: array, items: {type: object, properties: {text: {type: string}, base64: {type: string, format: byte}, id: {type: string}}}}
      responses:
        "200":
          description: Each record's ID, and whether it is there, in the order asked.
          content:
            application/json:
              schema:
                type: object
                required: [ids, present]
                properties:
                  ids: {type: array, items: {type: string}}
                  present: {type: array, items: {type: boolean}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/sets/{name}/watch:
    get:
      operationId: watchSet
      summary: Stream the records, and then each new one, once
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/cursor"}
        - {$ref: "#/components/parameters/lastEventId"}
        - {$ref: "#/components/parameters/details"}
        - {$ref: "#/components/parameters/caughtUp"}
      responses:
        "200": {$ref: "#/components/responses/Events"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ledgers/{owner}/{name}/entries:
    get:
      operationId: getLedgerEntries
      summary: Read a page of entries, in order
      parameters:
        - {$ref: "#/components/parameters/owner"}
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/eventual"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Entries"}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: appendLedgerEntry
      summary: Append the body as one entry
      description: After a 503 the entries may still be appended, by the next append at the latest. Read the ledger before sending them again.
      security: [{token: []}]
      parameters:
        - {$ref: "#/components/parameters/owner"}
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/wait"}
      requestBody: {$ref: "#/components/requestBodies/Raw"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ledgers/{owner}/{name}/batch:
    post:
      operationId: appendLedgerEntries
      summary: Append several entries, in order
      security: [{token: []}]
      parameters:
        - {$ref: "#/components/parameters/owner"}
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/wait"}
      requestBody: {$ref: "#/components/requestBodies/Batch"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ledgers/{owner}/{name}/entries/{index}/receipt:
    get:
      operationId: getLedgerReceipt
      summary: Get a receipt for an entry
      parameters:
        - {$ref: "#/components/parameters/owner"}
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/index"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Receipt"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ledgers/{owner}/{name}/count:
    get:
      operationId: countLedgerEntries
      summary: Count the entries
      parameters:
        - {$ref: "#/components/parameters/owner"}
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/eventual"}
      responses:
        "200": {$ref: "#/components/responses/Count"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ledgers/{owner}/{name}/follow:
    get:
      operationId: followLedger
      summary: Stream the entries, and then each new one
      parameters:
        - {$ref: "#/components/parameters/owner"}
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/eventual"}
        - {$ref: "#/components/parameters/lastEventId"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Events"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ordered/{name}/entries:
    get:
      operationId: getOrderedEntries
      summary: Read a page of entries, in order
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/eventual"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Entries"}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: appendOrderedEntry
      summary: Append the body as one entry
      description: After a 503 the entries may still be appended. Send an Idempotency-Key, and repeat the request with it.
      security: [{token: []}]
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/wait"}
        - {$ref: "#/components/parameters/idempotencyKey"}
      requestBody: {$ref: "#/components/requestBodies/Raw"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ordered/{name}/batch:
    post:
      operationId: appendOrderedEntries
      summary: Append several entries, in order
      security: [{token: []}]
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/wait"}
        - {$ref: "#/components/parameters/idempotencyKey"}
      requestBody: {$ref: "#/components/requestBodies/Batch"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ordered/{name}/entries/{index}/receipt:
    get:
      operationId: getOrderedReceipt
      summary: Get a receipt for an entry
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/index"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Receipt"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ordered/{name}/count:
    get:
      operationId: countOrderedEntries
      summary: Count the entries
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/eventual"}
      responses:
        "200": {$ref: "#/components/responses/Count"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/ordered/{name}/follow:
    get:
      operationId: followOrdered
      summary: Stream the entries, and then each new one
      parameters:
        - {$ref: "#/components/parameters/name"}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/eventual"}
        - {$ref: "#/components/parameters/lastEventId"}
        - {$ref: "#/components/parameters/details"}
      responses:
        "200": {$ref: "#/components/responses/Events"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/deals:
    get:
      operationId: listDeals
      summary: Read a page of the deals that name the key
      parameters:
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200": {$ref: "#/components/responses/Deals"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/deals/status:
    post:
      operationId: getDealStatus
      summary: Say how far a deal has come
      requestBody: {$ref: "#/components/requestBodies/DealFile"}
      responses:
        "200": {$ref: "#/components/responses/Deal"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/deals/accept:
    post:
      operationId: acceptDeal
      summary: Sign a deal
      description: An acceptance cannot be withdrawn. This returns once it is stored, and is safe to repeat.
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/DealFile"}
      responses:
        "200": {$ref: "#/components/responses/Deal"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/verify:
    post:
      operationId: verifyReceipt
      summary: Check receipts, proofs of absence or an export against the gateway's cluster
      description: Evidence of a later epoch than the gateway knows of makes it ask the servers. A 503 means that it cannot tell yet.
      parameters:
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/strict"}
      requestBody: {$ref: "#/components/requestBodies/Evidence"}
      responses:
        "200": {$ref: "#/components/responses/Verdict"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/export:
    get:
      operationId: export
      summary: Stream sets and ledgers, with the servers' seal
      description: A failure after the first byte breaks the connection.
      parameters:
        - {$ref: "#/components/parameters/names"}
      responses:
        "200": {$ref: "#/components/responses/Export"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/import:
    post:
      operationId: import
      summary: Add what an export holds
      description: The whole file is checked first, and so is its seal if that is this cluster's. A bad file is a 400, and writes nothing. It is safe to repeat.
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/Export"}
      responses:
        "200": {$ref: "#/components/responses/Imported"}
        default: {$ref: "#/components/responses/Problem"}
  /metrics:
    get:
      operationId: getMetrics
      summary: Count the lies that this gateway has seen
      responses:
        "200": {$ref: "#/components/responses/Metrics"}
        default: {$ref: "#/components/responses/Problem"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The content of gateway.token, in the gateway's home."}
  parameters:
    name: {name: name, in: path, required: true, schema: {type: string, pattern: "^[a-z0-9][a-z0-9._-]{0,63}$"}}
    owner: {name: owner, in: path, required: true, description: "A peer ID, or me.", schema: {type: string}}
    id: {name: id, in: path, required: true, description: "A CIDv1 (raw, SHA-256).", schema: {type: string}}
    index: {name: index, in: path, required: true, schema: {type: integer, minimum: 1}}
    after: {name: after, in: query, description: "The next of the page before.", schema: {type: string}}
    from: {name: from, in: query, description: "The first index.", schema: {type: integer, minimum: 1, default: 1}}
    limit: {name: limit, in: query, description: "A page also ends at 4 MiB.", schema: {type: integer, minimum: 1, maximum: 4096, default: 100}}
    eventual: {name: eventual, in: query, description: "Use the paper's quorums, which may miss recent writes.", schema: {type: boolean, default: false}}
    details: {name: details, in: query, description: "Add who and when, as authors and stored_by.", schema: {type: boolean, default: false}}
    caughtUp: {name: caught_up, in: query, description: "Send one event of type caught-up, after all that a default read would have shown at the start.", schema: {type: boolean, default: false}}
    names: {name: name, in: query, description: "Each NAME picks the sets and ledgers that have it, and OWNER/NAME or me/NAME one ledger; 404 if it picks nothing. Repeat it, or put commas between. With none, all that the key may read.", schema: {type: array, items: {type: string}}}
    ids: {name: id, in: query, description: "The evidence is valid only if it is about one of these records, as a proof of its absence also is. Repeat it, or put commas between.", schema: {type: array, items: {type: string}}}
    strict: {name: strict, in: query, description: "Count no signature by a key that has been marked as stolen. The gateway first asks the servers for their latest epoch, for up to 2 s.", schema: {type: boolean, default: false}}
    wait: {name: wait, in: query, description: "Accepted is for sets only.", schema: {type: string, enum: [visible, stored, accepted], default: visible}}
    cursor: {name: cursor, in: query, description: "Start just after the record that had this cursor.", schema: {type: string}}
    lastEventId: {name: Last-Event-ID, in: header, description: "Start just after this event.", schema: {type: string}}
    idempotencyKey: {name: Idempotency-Key, in: header, description: "With the same key and records, or records that only add to an earlier request's, nothing is appended twice. With other records it is a new append.", schema: {type: string}}
  requestBodies:
    Raw:
      description: The exact bytes of the record, up to 1 MiB.
      content:
        application/octet-stream:
          schema: {type: string, format: binary}
    DealFile:
      description: The text of a deal's file, with no record_file in it.
      required: true
      content:
        application/toml:
          schema: {type: string}
    Batch:
      description: Up to 16 MiB. Each record has either text or base64.
      content:
        application/json:
          schema:
            type: object
            required: [records]
            properties:
              records: {type: array, items: {type: object, properties: {text: {type: string}, base64: {type: string, format: byte}}}}
    Evidence:
      description: Receipts or proofs of absence, one after another, or an export of any size. A seal without its export is invalid.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Receipt"}
        application/jsonl:
          schema: {type: string, format: binary}
    Export:
      description: An export, of any size.
      required: true
      content:
        application/jsonl:
          schema: {type: string, format: binary}
  responses:
    Count:
      description: It is 0 for a name that was never written.
      content:
        application/json:
          schema: {type: object, required: [count], properties: {count: {type: integer}}}
    Export:
      description: JSON Lines. The last is the seal.
      content:
        application/jsonl:
          schema: {type: string, format: binary}
    Imported:
      description: What became of each set and ledger of the export.
      content:
        application/json:
          schema:
            type: object
            required: [seal, imported]
            properties:
              seal: {type: string, enum: [verified, foreign, none], description: "A foreign seal is another cluster's, whose signatures were not checked. One server's own export has none."}
              imported: {type: array, items: {$ref: "#/components/schemas/Imported"}}
    Metrics:
      description: "The Prometheus counter bdso_client_observed_lies_total{server,kind}, which is a Server's observed."
      content:
        text/plain:
          schema: {type: string}
    Bytes:
      description: The record.
      content:
        application/octet-stream:
          schema: {type: string, format: binary}
    Events:
      description: >
        Server-sent events. Each has a Record as its data, and an id that resumes after it. A
        failure is a last event of type "problem", whose data is as in any error. An event
        of type "caught-up" has an id too, and only that as its data's cursor.
      content:
        text/event-stream:
          schema: {type: string}
    Problem:
      description: "400 invalid, 401 no_token, 403 refused or foreign_origin, 404 not_found or no_route, 405 no_method, 409 conflict or present, 413 too_large, 415 encoded, 500 internal, 502 wrong_cluster, 503 no_quorum, overloaded or outdated."
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error: {type: object, required: [code, message], properties: {code: {type: string}, message: {type: string}}}
    Status:
      description: Healthy means that a quorum answered.
      content:
        application/json:
          schema:
            type: object
            required: [cluster, epoch, key, f, quorum, healthy, servers]
            properties:
              cluster: {type: string}
              epoch: {type: integer, description: "How many times the members have changed. The servers, f and quorum are this epoch's."}
              key: {type: string}
              f: {type: integer}
              quorum: {type: integer}
              healthy: {type: boolean}
              servers: {type: array, items: {$ref: "#/components/schemas/Server"}}
    Objects:
      description: Only a single-writer ledger has an owner.
      content:
        application/json:
          schema:
            type: object
            required: [objects]
            properties:
              objects: {type: array, items: {type: object, properties: {kind: {type: string, enum: [set, ledger, ordered]}, name: {type: string}, owner: {type: string}}}}
    Record:
      description: The record.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Record"}
    Records:
      description: There is a next unless this is the last page.
      content:
        application/json:
          schema:
            type: object
            required: [records]
            properties:
              records: {type: array, items: {$ref: "#/components/schemas/Record"}}
              next: {type: string}
    Entries:
      description: There is a next unless this is the last page.
      content:
        application/json:
          schema:
            type: object
            required: [entries]
            properties:
              entries: {type: array, items: {$ref: "#/components/schemas/Record"}}
              next: {type: integer}
              frozen: {type: boolean}
    Written:
      description: One ID for each record, and for a ledger one index.
      content:
        application/json:
          schema:
            type: object
            required: [ids]
            properties:
              ids: {type: array, items: {type: string}}
              indexes: {type: array, items: {type: integer}}
    Receipt:
      description: The receipt.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Receipt"}
    Deal:
      description: The status of the deal.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Deal"}
    Deals:
      description: There is a next unless this is the last page.
      content:
        application/json:
          schema:
            type: object
            required: [deals]
            properties:
              deals: {type: array, items: {$ref: "#/components/schemas/Deal"}}
              next: {type: string}
    Verdict:
      description: What the first proof in a valid file says, or with id the first that is about such a record; or why the file is invalid. One bad receipt makes it so.
      content:
        application/json:
          schema:
            allOf:
              - {$ref: "#/components/schemas/Proof"}
              - type: object
                required: [valid, latest_epoch]
                properties:
                  valid: {type: boolean}
                  problem: {type: string}
                  latest_epoch: {type: integer, description: "The last that the gateway knows of, and so the last whose stolen keys it does."}
                  matches: {type: integer, description: "How many proofs there are, or with id how many are about such a record."}
                  others: {type: array, maxItems: 100, description: Those after the first., items: {$ref: "#/components/schemas/Proof"}}
  schemas:
    Record:
      description: It has text if it is valid UTF-8, and otherwise base64.
      type: object
      required: [id, size]
      properties:
        index: {type: integer}
        id: {type: string}
        size: {type: integer}
        text: {type: string}
        base64: {type: string, format: byte}
        deals: {type: array, items: {type: object, properties: {deal: {type: string}, leg: {type: integer}, party: {type: string}}}}
        authors: {type: array, description: "With details, keys that added it.", items: {type: string}}
        stored_by: {type: string, format: date-time, description: "With details, a time by which it was stored."}
        cursor: {type: string}
    Imported:
      type: object
      required: [kind, name, records]
      properties:
        kind: {type: string, enum: [set, ledger, ordered]}
        name: {type: string}
        owner: {type: string}
        records: {type: integer, description: How many the export has.}
        appended: {type: integer, description: How many of a ledger's entries are new.}
        skipped: {type: string, description: Why a ledger was left alone.}
    Proof:
      description: What one receipt, proof of absence or seal says, and whom that trusts.
      type: object
      properties:
        claim: {type: object, description: "The fields of a Receipt from kind to whole. The kind absent proves that the record was not there."}
        authors: {type: array, items: {type: string}}
        stored_by: {type: string, format: date-time}
        as_of: {type: string, format: date-time}
        cluster: {type: string}
        epoch: {type: integer, description: "That of the signers, and of n and f."}
        n: {type: integer}
        f: {type: integer}
        signers: {type: array, items: {type: object, properties: {name: {type: string}, id: {type: string}, time: {type: string, format: date-time}, far: {type: boolean, description: Its time is over a minute from the receipt's.}, stolen: {type: boolean, description: Its key has since been marked as stolen.}}}}
    Server:
      type: object
      required: [name, id, reachable, rtt_ms, lag, stored]
      properties:
        name: {type: string}
        id: {type: string}
        reachable: {type: boolean}
        epoch: {type: integer, description: It is left out if it is 0.}
        rtt_ms: {type: number}
        lag: {type: integer}
        version: {type: string}
        stored: {type: integer}
        height: {type: integer, description: How many decisions about ordered ledgers it has stored.}
        leader: {type: boolean}
        unrecovered: {type: boolean, description: "It started with an empty or restored disk, and may still count among the f."}
        problem: {type: string}
        caught: {type: string, description: How its own signatures prove that it has lied.}
        excused: {type: string, description: "In place of caught, if it says that it had lost its disk, which nobody can check."}
        observed:
          description: The lies that this gateway has seen it tell since the gateway started, and cannot prove to others.
          type: object
          properties:
            forged: {type: integer, description: Records that others with the same progress do not hold.}
            omitted: {type: integer, description: The lack of records that they do.}
            corrupt: {type: integer, description: Bytes that fail their hash or signature.}
    Receipt:
      type: object
      required: [version, cluster, kind, signatures]
      properties:
        version: {type: integer}
        cluster: {type: string}
        epoch: {type: integer, description: That of the signers. It is left out if it is 0.}
        kind: {type: string, enum: [set, ledger, ordered, deal, absent, seal]}
        name: {type: string}
        owner: {type: string}
        index: {type: integer}
        record: {type: string}
        deal: {type: string}
        count: {type: integer, description: How many records a sealed export has.}
        hash: {type: string}
        whole: {type: boolean, description: The export has every set and ledger.}
        authors: {type: array, items: {type: string}}
        stored_by: {type: string, format: date-time}
        as_of: {type: string, format: date-time, description: "When the record was absent, or the export complete."}
        signatures: {type: array, items: {type: object, properties: {server: {type: string}, time: {type: string, format: date-time}, authors: {type: array, items: {type: string}}, signature: {type: string, format: byte}}}}
    Deal:
      type: object
      required: [id, label, complete, legs]
      properties:
        id: {type: string}
        label: {type: string}
        complete: {type: boolean}
        legs: {type: array, items: {$ref: "#/components/schemas/Leg"}}
    Leg:
      type: object
      required: [party, cluster, kind, name, record, accepted, delivered]
      properties:
        party: {type: string}
        cluster: {type: string}
        kind: {type: string, enum: [set, ordered]}
        name: {type: string}
        record: {type: string}
        accepted: {type: boolean}
        delivered: {type: boolean}
        index: {type: integer}
        problem: {type: string}
